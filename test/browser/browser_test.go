//go:build !race

package browser

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// browser is one tab, which notes errors and any request beyond its origin.
type browser struct {
	t      *testing.T
	tab    context.Context
	origin string

	mu       sync.Mutex
	requests int
	faults   []string
}

func openBrowser(t *testing.T, chromium, origin string) *browser {
	b := &browser{t: t, origin: origin}
	ctx, cancel := context.WithTimeout(context.Background(), 3*labtest.Patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(chromium), chromedp.NoSandbox, // its sandbox refuses to run as root
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	b.tab, cancel = chromedp.NewContext(ctx, chromedp.WithListener(b.observe))
	t.Cleanup(cancel)
	b.do(chromedp.Navigate(origin))
	return b
}

func (b *browser) observe(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		b.requests++
		// Chromium draws its own date fields with data: images.
		if !strings.HasPrefix(e.Request.URL, b.origin) && !strings.HasPrefix(e.Request.URL, "data:") {
			b.faults = append(b.faults, "a request for "+e.Request.URL)
		}
	case *runtime.EventExceptionThrown:
		b.faults = append(b.faults, e.ExceptionDetails.Text+" "+e.ExceptionDetails.Exception.Description)
	case *runtime.EventConsoleAPICalled:
		b.faults = append(b.faults, fmt.Sprint("console.", e.Type))
	case *log.EventEntryAdded:
		if e.Entry.Level == "error" {
			b.faults = append(b.faults, e.Entry.Text+" "+e.Entry.URL)
		}
	}
}

func (b *browser) wantNoFaults() {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.faults) > 0 || b.requests == 0 {
		b.t.Fatalf("after %d requests: %q", b.requests, b.faults)
	}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	labtest.Check(b.t, chromedp.Do(b.tab, steps...))
}

func (b *browser) evaluate(expression string) string {
	b.t.Helper()
	value, err := chromedp.Run(b.tab, chromedp.Evaluate[string]("String("+expression+")"))
	labtest.Check(b.t, err)
	return value
}

// await waits until the texts of the elements that match, with | between, are as wanted.
func (b *browser) await(selector, want string) {
	b.t.Helper()
	expression := fmt.Sprintf("[...document.querySelectorAll(%q)].map((e) => e.textContent).join('|')", selector)
	for deadline := time.Now().Add(labtest.Patience); b.evaluate(expression) != want; time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.wantNoFaults()
			b.t.Fatalf("%s has %q, want %q, in:\n%s", selector, b.evaluate(expression), want, b.evaluate("document.body.innerText"))
		}
	}
}
