//go:build !race

package browser

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// demo is fpm-lab behind its page, on a loopback port of the browser's network.
type demo struct {
	t     *testing.T
	cmd   *exec.Cmd
	lines *bufio.Scanner
}

func startDemo(t *testing.T) *demo {
	// The links run in user space, and must keep up on a busy machine.
	cmd := exec.Command(labtest.Tool(t, "nice"), "-n", "-20", labtest.Binary(t, "fpm-lab"),
		"mark", "--flows", "video,<script>,=1+1", "--http", "0", "--duration", "4s")
	out, err := cmd.StdoutPipe()
	labtest.Check(t, err)
	cmd.Stderr, cmd.SysProcAttr = cmd.Stdout, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	labtest.Check(t, cmd.Start())
	limit := time.AfterFunc(3*labtest.Patience, func() { _ = cmd.Process.Kill() })
	t.Cleanup(func() {
		limit.Reset(0)
		_ = cmd.Wait() // stop has the outcome of a test that got so far
	})
	return &demo{t: t, cmd: cmd, lines: bufio.NewScanner(out)}
}

// says waits for a line, and returns the pattern's groups.
func (d *demo) says(pattern string) []string {
	d.t.Helper()
	wanted := regexp.MustCompile(pattern)
	for d.lines.Scan() {
		d.t.Log(d.lines.Text())
		if match := wanted.FindStringSubmatch(d.lines.Text()); match != nil {
			return match[1:]
		}
	}
	d.t.Fatalf("the lab ended before %q", pattern)
	return nil
}

func (d *demo) stop() {
	d.t.Helper()
	labtest.Check(d.t, d.cmd.Process.Signal(os.Interrupt))
	labtest.Check(d.t, d.cmd.Wait())
}

// wantOutagesApartFromGaps has the page list a series that the lab does not make.
func wantOutagesApartFromGaps(b *browser) {
	b.evaluate(`import(new URL('summary.js', document.querySelector('script[type=module]').src)).then(({ gaps }) => {
		const points = [['no_record', 0], ['no_reply', 1], ['no_reply', 0.5]].map(([status, share], i) =>
			({ time: new Date(1000 * i).toISOString(), gap: { status }, unavailable_share: share }));
		document.body.append(Object.assign(gaps({ points, step_ns: 1e9 })[0], { id: 'made-up' }));
	})`)
	b.await("#made-up .badge, #made-up li:last-child small", "✕ Outage|No record")
}

func TestPageShowsTheTrueLossAndTheBadHop(t *testing.T) {
	labtest.NeedRoot(t)
	chromium := labtest.Tool(t, "chromium")
	lab := startDemo(t)
	origin := lab.says(`page is at (\S+)`)[0]
	truth := lab.says(`dropped ([1-9]\d*) of the (\d+) packets`)
	b := openBrowser(t, chromium, origin)
	dropped, sent := truth[0], b.evaluate(fmt.Sprintf("(%s).toLocaleString('en')", truth[1]))

	b.await("tbody a", "video|<script>|=1+1") // by name, video would be last
	b.do(chromedp.Click("tbody a"))
	b.await("h1", "video")
	b.do(chromedp.Click("#last-15m"))
	b.await("#sla-loss small", dropped+" of "+sent+" packets")
	b.await(".agent, .hop.bad div", "Agent 1|Agent 2|✕ Worst hop: "+dropped+" packets lost|Agent 3")
	b.await("#clocks .badge", "✓ Synchronised|✓ Synchronised|✓ Synchronised")
	b.await(".chart:has(canvas) h2", "Loss|One-way delay|Throughput")

	b.do(chromedp.EmulateViewport(360, 740))
	labtest.Eventually(t, "the page to fit a narrow screen", func() bool {
		return b.evaluate("document.documentElement.scrollWidth <= innerWidth") == "true"
	})
	for _, name := range []string{"<script>", "=1+1"} {
		b.do(chromedp.Click(".brand"))
		b.await("tbody a", "video|<script>|=1+1")
		b.do(chromedp.KeyEvent("/" + kb.Backspace + name)) // unlike a keyboard, chromedp types a cancelled key too
		b.await("tbody a", name)
		b.do(chromedp.KeyEvent(kb.Tab + kb.Enter))
		b.await("h1, main script", name)
		b.do(chromedp.Click("#last-15m"))
		b.await("#sla-loss small, .hop.bad", "0 of "+sent+" packets")
	}
	wantOutagesApartFromGaps(b)
	b.wantNoFaults()

	lab.stop()
	b.await("body.outdated h1", "=1+1")
	if b.evaluate("document.querySelector('#trouble:not([hidden])')?.textContent.includes('not answering')") != "true" {
		t.Error("nothing says that the daemon has stopped answering")
	}
}
