package daemon

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestARequestToReloadGetsItsOutcome(t *testing.T) {
	t.Setenv(reloadSocketVariable, fmt.Sprintf("@flowpm-reload-test-%d", os.Getpid()))
	p := start(t, "", nil, Flows)
	go func() {
		for range p.reloaded { // the probe waits to tell of each commit
		}
	}()
	defer close(p.reloaded)
	for text, fault := range map[string]string{
		"":                                  "",
		"colour = 1":                        `unknown key "colour"`,
		"[[flow]]\nresponder = '127.0.0.1'": "permission denied", // only the daemon can find this
	} {
		p.unread.Lock()
		labtest.Check(t, os.WriteFile(p.path, []byte(text), 0o600))
		if err := RequestReload(t.Context()); (err == nil) != (fault == "") || !strings.Contains(fmt.Sprint(err), fault) {
			t.Errorf("%q gives %v, want %q", text, err, fault)
		}
	}
	labtest.Check(t, p.stopped())
	labtest.WantText(t, fmt.Sprint(RequestReload(t.Context())), "no daemon")
}
