package labtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

const commands = "github.com/flowpm/flowpm/cmd/"

var binaries struct {
	sync.Mutex
	dir   string
	built map[string]error
}

// Binary returns the path of one of the project's commands, built on first
// use, or taken from the directory that FLOWPM_BIN_DIR names. The test cache
// does not see that build: import the command's code, or use -count=1.
func Binary(t testing.TB, name string) string {
	t.Helper()
	if dir := os.Getenv("FLOWPM_BIN_DIR"); dir != "" {
		return filepath.Join(dir, name)
	}
	binaries.Lock()
	defer binaries.Unlock()
	if binaries.dir == "" {
		dir, err := os.MkdirTemp("", "flowpm-bin-")
		Check(t, err)
		Check(t, os.Chmod(dir, 0o755)) // some tests run them as another user
		binaries.dir, binaries.built = dir, map[string]error{}
	}
	path := filepath.Join(binaries.dir, name)
	if _, tried := binaries.built[name]; !tried {
		binaries.built[name] = build(name, path)
	}
	Check(t, binaries.built[name])
	return path
}

func build(name, path string) error {
	out, err := exec.Command("go", "build", "-buildvcs=false", "-o", path, commands+name).CombinedOutput()
	if err != nil {
		return fmt.Errorf("build %s: %w\n%s", name, err, out)
	}
	return nil
}

func removeBinaries() {
	if binaries.dir != "" {
		os.RemoveAll(binaries.dir)
	}
}

// Responder starts fpm-responder and waits until it listens.
func Responder(t testing.TB, h *lab.Host, args ...string) *Process {
	t.Helper()
	p := Start(t, h, Binary(t, "fpm-responder"), args...)
	p.WaitLog("listening")
	return p
}

// Initiator starts fpm-initiator. The arguments begin with its subcommand.
func Initiator(t testing.TB, h *lab.Host, args ...string) *Process {
	t.Helper()
	return Start(t, h, Binary(t, "fpm-initiator"), args...)
}
