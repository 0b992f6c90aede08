// Package labtest puts the lab and the real binaries at the service of tests.
//
//	func TestMain(m *testing.M) { labtest.Main(m) }
//
//	func TestSomething(t *testing.T) {
//		path := labtest.Path(t, lab.Direct)
//		labtest.Responder(t, path.B)
//		...
//	}
package labtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

var permitted = sync.OnceValue(lab.Permitted)

// Main runs a package's tests, in a user namespace if they need one.
func Main(m *testing.M) {
	if err := lab.Enter(); err != nil {
		permitted = func() error { return err }
	}
	status := m.Run()
	removeBinaries()
	os.Exit(status)
}

// Skip skips a test for want of a tool or privilege, or fails it if FLOWPM_NO_SKIP=1.
func Skip(t testing.TB, format string, args ...any) {
	t.Helper()
	reason := fmt.Sprintf(format, args...)
	if os.Getenv("FLOWPM_NO_SKIP") == "1" {
		t.Fatalf("FLOWPM_NO_SKIP=1 forbids skipping: %s", reason)
	}
	skipAndNote(t, reason)
}

// NotChecked skips a test for want of something that a checkout need not have, and that
// no script can fetch. FLOWPM_NO_SKIP allows it, and scripts/test names it.
func NotChecked(t testing.TB, format string, args ...any) {
	t.Helper()
	skipAndNote(t, "NOT CHECKED: "+fmt.Sprintf(format, args...))
}

// skipAndNote adds a line to the file that FLOWPM_SKIP_LOG names, since go test
// shows a skip only among all its verbose output.
func skipAndNote(t testing.TB, reason string) {
	t.Helper()
	if path := os.Getenv("FLOWPM_SKIP_LOG"); path != "" {
		log, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
		Check(t, err)
		_, err = fmt.Fprintf(log, "%s\t%s\n", strings.Join(strings.Fields(reason), " "), t.Name())
		Check(t, errors.Join(err, log.Close()))
	}
	t.Skip(reason)
}

// NeedLab skips the test unless it may make namespaces.
func NeedLab(t testing.TB) {
	t.Helper()
	if err := permitted(); err != nil {
		Skip(t, "%v", err)
	}
}

// NeedRoot skips the test unless it has the machine's own root, as eBPF needs.
func NeedRoot(t testing.TB) {
	t.Helper()
	NeedLab(t)
	if os.Geteuid() != 0 || lab.InUserNamespace() {
		Skip(t, "needs real root: run it with sudo")
	}
}

// Heavy skips a test that takes too long for every run, unless FLOWPM_HEAVY=1.
func Heavy(t testing.TB) {
	t.Helper()
	if os.Getenv("FLOWPM_HEAVY") != "1" {
		skipAndNote(t, "heavy: scripts/soak limits runs it, as CI does next")
	}
}

// Tool returns the path of an outside program, or skips the test.
func Tool(t testing.TB, name string) string {
	t.Helper()
	for _, dir := range []string{"", "/usr/sbin", "/sbin"} {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path
		}
	}
	Skip(t, "needs %s, which is not installed: scripts/test installs it", name)
	return ""
}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// New returns an empty lab that ends with the test, or skips the test.
func New(t testing.TB) *lab.Lab {
	t.Helper()
	NeedLab(t)
	l := &lab.Lab{}
	t.Cleanup(func() { Check(t, l.Close()) })
	return l
}

// Host returns a namespace with only a loopback interface, in a lab of its own.
func Host(t testing.TB) *lab.Host {
	t.Helper()
	h, err := New(t).Host("alone")
	Check(t, err)
	return h
}

// Path returns a ready-made lab that ends with the test, or skips the test.
func Path(t testing.TB, topology lab.Topology) *lab.Path {
	t.Helper()
	NeedLab(t)
	p, err := lab.NewPath(topology)
	Check(t, err)
	t.Cleanup(func() { Check(t, p.Close()) })
	return p
}
