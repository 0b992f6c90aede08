package systemd

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// TestUpgrade begins with each release that the checkout has, and with this version itself.
func TestUpgrade(t *testing.T) {
	versions, err := os.ReadDir(packages)
	labtest.Check(t, err)
	for _, version := range versions {
		t.Run("from "+version.Name(), func(t *testing.T) {
			defer purge(t)
			setUp(t, version.Name())
			mcp.systemctl(t, "stop")
			settings, pid := read(t, initiator.file()), initiator.property(t, "MainPID")

			install(t, "current")
			initiator.awaitRestart(t, pid)
			if read(t, initiator.file()) != settings {
				t.Error("the upgrade changed the configuration")
			}
			if state := mcp.property(t, "ActiveState"); state != "inactive" {
				t.Errorf("the daemon that was stopped is %s", state)
			}
			for _, d := range []daemon{initiator, responder} {
				d.systemctl(t, "is-enabled")
				d.systemctl(t, "reload")
				sh(t, "cmp /usr/bin/"+string(d)+" /proc/"+d.property(t, "MainPID")+"/exe")
			}
		})
	}
}

func TestRemoveAndPurge(t *testing.T) {
	defer purge(t)
	setUp(t, "current")
	write(t, mcp.file(), "colour = 1\n")
	if _, err := try("systemctl restart fpm-mcp"); err == nil {
		t.Fatal("no unit has failed")
	}
	pid := initiator.property(t, "MainPID")

	sh(t, "dpkg --remove flowpm")
	wantNone(t, "/proc/"+pid, "/usr/bin/fpm-*", "/etc/systemd/system/*/fpm-*", "/run/fpm-*")
	if units := sh(t, "systemctl list-units --all --no-legend 'fpm-*'"); units != "" {
		t.Errorf("removal left %s", units)
	}
	sh(t, "ls /etc/flowpm/initiator.toml /var/lib/flowpm/initiator.db")

	sh(t, "dpkg --purge flowpm")
	wantNone(t, "/etc/flowpm/*.toml", "/var/lib/flowpm", "/usr/share/doc/flowpm")
	sh(t, "ls /etc/flowpm/keys")
}

func wantNone(t *testing.T, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if left, _ := filepath.Glob(pattern); len(left) > 0 {
			t.Errorf("these are left: %v", left)
		}
	}
}
