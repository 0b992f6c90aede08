package systemd

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// packages has a directory for each version, with its .deb.
var packages = os.Getenv("FLOWPM_PACKAGES")

func TestMain(m *testing.M) {
	if packages != "" {
		os.Exit(m.Run())
	}
}

// daemon is the name of a program, and of its unit.
type daemon string

const (
	initiator daemon = "fpm-initiator"
	responder daemon = "fpm-responder"
	mcp       daemon = "fpm-mcp"
)

var daemons = []daemon{responder, initiator, mcp}

// httpPorts are those that the shipped files show.
var httpPorts = map[daemon]string{initiator: "9642", responder: "9643", mcp: "9644"}

func try(script string) (string, error) {
	out, err := exec.Command("sh", "-ec", script).CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

func sh(t *testing.T, script string) string {
	t.Helper()
	out, err := try(script)
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	labtest.Check(t, err)
	return string(text)
}

func write(t *testing.T, path, text string) {
	t.Helper()
	labtest.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o644))
}

func install(t *testing.T, version string) {
	t.Helper()
	sh(t, "dpkg --force-confold -i "+filepath.Join(packages, version, "*.deb"))
}

// setUp follows docs/install.md, and takes every example in the shipped files. The Initiator
// measures a flow to this host's own Responder.
func setUp(t *testing.T, version string) {
	install(t, version)
	sh(t, "install -m 640 -g flowpm /dev/null /etc/flowpm/keys; echo k1 "+strings.Repeat("5e", 32)+" >/etc/flowpm/keys")
	for _, d := range daemons {
		if state := d.property(t, "ActiveState"); state != "inactive" {
			t.Errorf("installation left %s %s", d, state)
		}
		text := regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(read(t, d.file()), "$1")
		write(t, d.file(), strings.ReplaceAll(text, "198.51.100.1", "127.0.0.1"))
	}
	sh(t, "systemctl enable --now fpm-responder fpm-initiator fpm-mcp")
}

// purge ends a test's installation, and shows the journal if the test has failed.
func purge(t *testing.T) {
	if t.Failed() {
		t.Log(sh(t, "journalctl --no-pager -o cat -n 100"))
	}
	sh(t, "dpkg --purge flowpm; rm -rf /etc/flowpm")
}

func (d daemon) file() string {
	return "/etc/flowpm/" + strings.TrimPrefix(string(d), "fpm-") + ".toml"
}

func (d daemon) systemctl(t *testing.T, verb string) string {
	t.Helper()
	return sh(t, "systemctl "+verb+" "+string(d))
}

func (d daemon) property(t *testing.T, name string) string {
	t.Helper()
	return d.systemctl(t, "show --value -p "+name)
}

// override restarts a daemon with more settings, which last until the test ends.
func (d daemon) override(t *testing.T, settings string) {
	dir := "/run/systemd/system/" + string(d) + ".service.d"
	write(t, dir+"/test.conf", "[Service]\n"+settings)
	t.Cleanup(func() { sh(t, "rm -r "+dir+"; systemctl daemon-reload; systemctl restart "+string(d)) })
	sh(t, "systemctl daemon-reload; systemctl restart "+string(d))
}

// configure restarts a daemon with more top-level keys, which last until the test ends.
func (d daemon) configure(t *testing.T, keys string) {
	old := read(t, d.file())
	t.Cleanup(func() {
		write(t, d.file(), old)
		d.systemctl(t, "restart")
	})
	write(t, d.file(), keys+"\n"+old)
	d.systemctl(t, "restart")
}

func (d daemon) awaitRestart(t *testing.T, oldPID string) {
	t.Helper()
	labtest.Eventually(t, "a new "+string(d), func() bool {
		pid := d.property(t, "MainPID")
		return pid != oldPID && pid != "0" && d.property(t, "ActiveState") == "active"
	})
}

// awaitJournal waits for a text from the daemon, or from systemd about it.
func (d daemon) awaitJournal(t *testing.T, invocation, text string) {
	t.Helper()
	labtest.Eventually(t, text+" in the journal of "+string(d), func() bool {
		return strings.Contains(sh(t, "journalctl -o cat _SYSTEMD_INVOCATION_ID="+invocation+" + INVOCATION_ID="+invocation), text)
	})
}

func (d daemon) get(t *testing.T, path string) string {
	t.Helper()
	client := http.Client{Timeout: labtest.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://127.0.0.1:" + httpPorts[d] + path)
	labtest.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	labtest.Check(t, err)
	return string(body)
}

func (d daemon) awaitMetric(t *testing.T, start string) {
	t.Helper()
	labtest.Eventually(t, start+" from "+string(d), func() bool { return strings.Contains(d.get(t, "/metrics"), "\n"+start) })
}
