package systemd

import (
	"net"
	"os"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestUnits(t *testing.T) {
	defer purge(t)
	setUp(t, "current")
	t.Run("measuring", testMeasuring)
	t.Run("cron", testCron)
	for _, d := range daemons {
		t.Run("reload/"+string(d), d.testReload)
		t.Run("crash/"+string(d), d.testCrash)
		t.Run("bad configuration/"+string(d), d.testBadConfiguration)
	}
	t.Run("reload that only the daemon can refuse", testReloadOfABusyPort)
	t.Run("watchdog", testWatchdog)
	t.Run("chronyd", testChronyd)
	t.Run("ptp4l", testPTP4L)
}

func testMeasuring(t *testing.T) {
	initiator.awaitMetric(t, "flowpm_flow_last_rtt_seconds{")
	for _, d := range daemons {
		labtest.WantText(t, d.get(t, "/metrics"), "\nprocess_open_fds ")
		sh(t, "test -s /var/lib/flowpm/"+strings.TrimPrefix(string(d), "fpm-")+".db")
	}
	initiator.configure(t, `dataplane = "bpf"`)
	initiator.awaitMetric(t, "flowpm_flow_last_rtt_seconds{")
}

// testCron runs the example as cron would. Its flow is idle, which only a Responder that
// has accepted the key can tell.
func testCron(t *testing.T) {
	_, line, _ := strings.Cut(read(t, "/usr/share/doc/flowpm/examples/flowpm.cron"), "* root ")
	line = strings.NewReplacer(`\%`, "%", "--dport 9000", "--dport 9001", "198.51.100.1", "127.0.0.1 -d 2s --json").Replace(line)
	var said string
	defer func() { t.Log(said) }()
	labtest.Eventually(t, "a check that is answered", func() bool {
		said, _ = try("PATH=/usr/bin:/bin; " + line)
		return strings.Contains(said, `"idle"`)
	})
}

func (d daemon) testReload(t *testing.T) {
	good, pid := read(t, d.file()), d.property(t, "MainPID")
	write(t, d.file(), "colour = 1\n"+good)
	d.wantFailedReload(t, `unknown key "colour"`)
	write(t, d.file(), good)
	d.systemctl(t, "reload")
	labtest.WantText(t, d.get(t, "/metrics"), "\nflowpm_config_last_reload_successful 1\n")
	if now := d.property(t, "MainPID"); now != pid {
		t.Errorf("the process was %s, and is %s", pid, now)
	}
}

func (d daemon) wantFailedReload(t *testing.T, cause string) {
	t.Helper()
	if _, err := try("systemctl reload " + string(d)); err == nil {
		t.Error("systemctl reload succeeded")
	}
	labtest.WantText(t, d.get(t, "/metrics"), "\nflowpm_config_last_reload_successful 0\n")
	labtest.WantText(t, d.property(t, "StatusText"), cause)
	d.systemctl(t, "is-active")
}

func testReloadOfABusyPort(t *testing.T) {
	busy, err := net.ListenPacket("udp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer busy.Close()
	good := read(t, responder.file())
	defer write(t, responder.file(), good)
	write(t, responder.file(), good+"[mcp]\nlisten = '"+busy.LocalAddr().String()+"'\n")
	responder.wantFailedReload(t, "in use")
}

// testCrash allows core files, to show that the program itself refuses them. The Go runtime
// ends the same way after this signal as after a panic or a fatal error.
func (d daemon) testCrash(t *testing.T) {
	d.override(t, "LimitCORE=infinity\nWorkingDirectory=/var/lib/flowpm\n")
	pid, invocation := d.property(t, "MainPID"), d.property(t, "InvocationID")
	sh(t, "kill -SEGV "+pid)
	d.awaitRestart(t, pid)
	d.awaitJournal(t, invocation, "goroutine ")
	d.awaitJournal(t, invocation, "code=killed, status=6/ABRT") // with a core it is code=dumped
	if cores := sh(t, "find /var/lib/flowpm -name 'core*'"); cores != "" {
		t.Errorf("the crash left %s", cores)
	}
	d.systemctl(t, "reload")
}

func (d daemon) testBadConfiguration(t *testing.T) {
	good := read(t, d.file())
	write(t, d.file(), "colour = 1\n"+good)
	if _, err := try("systemctl restart " + string(d)); err == nil {
		t.Error("systemctl restart succeeded")
	}
	// A unit that waits to be restarted is "activating".
	if state, status := d.property(t, "ActiveState"), d.property(t, "ExecMainStatus"); state != "failed" || status != "2" {
		t.Errorf("the unit is %s, after exit status %s", state, status)
	}
	write(t, d.file(), good)
	d.systemctl(t, "start")
}

func testWatchdog(t *testing.T) {
	if limit := responder.property(t, "WatchdogUSec"); limit != "30s" {
		t.Errorf("the watchdog waits for %s", limit)
	}
	responder.override(t, "WatchdogSec=10s\n")
	pid, invocation := responder.property(t, "MainPID"), responder.property(t, "InvocationID")
	sh(t, "kill -STOP "+pid)
	responder.awaitRestart(t, pid)
	responder.awaitJournal(t, invocation, "Failed with result 'watchdog'")
	responder.awaitJournal(t, invocation, "goroutine ")
}

// startService runs a time service until the test ends. The container lacks CAP_SYS_TIME.
func startService(t *testing.T, name, command string) {
	sh(t, "systemd-run --collect --unit "+name+" "+command)
	t.Cleanup(func() { sh(t, "systemctl stop "+name) })
}

func wantBoundFrom(t *testing.T, service string) {
	t.Helper()
	for _, d := range daemons {
		d.systemctl(t, "restart")
	}
	for _, d := range daemons {
		d.awaitJournal(t, d.property(t, "InvocationID"), "service="+service)
		d.awaitMetric(t, "flowpm_clock_error_seconds ")
	}
	initiator.awaitMetric(t, "flowpm_flow_last_delay_seconds{")
}

func testChronyd(t *testing.T) {
	const chronyd = "chronyd -x -d -u root 'bindcmdaddress /' "
	startService(t, "time-server", chronyd+"'pidfile /run/server.pid' 'local stratum 3' allow 'cmdport 0' 'port 1123'")
	startService(t, "time-client", chronyd+"'pidfile /run/client.pid' 'server 127.0.0.2 port 1123 minpoll -4 maxpoll -4'")
	wantBoundFrom(t, "chronyd")
}

func testPTP4L(t *testing.T) {
	sh(t, "ip link add name near up type veth peer name far; ip link set dev far up")
	write(t, "/run/ptp4l.conf", "[global]\nfree_running 1\ntx_timestamp_timeout 5000\nlogAnnounceInterval -2\nannounceReceiptTimeout 8\n"+
		"logSyncInterval -3\nlogMinDelayReqInterval -3\n")
	defer os.Remove("/run/ptp4l.conf")
	const ptp4l = "ptp4l -f /run/ptp4l.conf -S -2 "
	startService(t, "ptp-master", ptp4l+"-i far --clockAccuracy 0x21 --uds_address /run/master")
	startService(t, "ptp-follower", "-p Group=flowpm "+ptp4l+"-i near -s")
	wantBoundFrom(t, "ptp4l")
}
