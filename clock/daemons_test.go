package clock

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// awaitStatement asks from inside a host until the answer is one that the test waits for.
func awaitStatement(t *testing.T, h *lab.Host, ask func(context.Context) (statement, error), awaited func(statement) bool) (said statement) {
	t.Helper()
	var err error
	defer func() { t.Logf("the latest statement is %+v, with the error %v", said, err) }()
	labtest.Eventually(t, "the time service's statement", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), serviceTimeout)
		defer cancel()
		err = h.Do(func() (err error) {
			said, err = ask(ctx)
			return err
		})
		return err == nil && awaited(said)
	})
	return said
}

func anything(statement) bool      { return true }
func hasMeasured(s statement) bool { return s.measured != 0 }

// The hosts share one clock, so a server's "offset" is how wrong chronyd must find it.
func TestARealChronydThatDoesNotSteer(t *testing.T) {
	for name, c := range map[string]struct {
		offset time.Duration
		want   Sync
	}{"right": {0, Synced}, "behind": {300 * time.Millisecond, Synced}, "far ahead": {-5 * time.Second, Unsynced}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := labtest.Path(t, lab.Direct)
			labtest.ServeTime(t, p.B)
			labtest.Chronyd(t, p.A, fmt.Sprintf("server %s minpoll -4 maxpoll -4 offset %f", p.B.Addr(lab.IPv4), c.offset.Seconds()))
			said := awaitStatement(t, p.A, chronyd(DefaultServices().Chronyd).ask, func(s statement) bool {
				return s.bounded && s.uncertainty < 50*time.Millisecond
			})
			if got := said.stateAfter(0); got.Sync != c.want || got.Sync == Synced && (got.Error <= c.offset || got.Error > c.offset+100*time.Millisecond) {
				t.Errorf("the clock is off by %s, and its state is %+v", c.offset, got)
			}
		})
	}
}

func TestARealChronydThatFollowsNothing(t *testing.T) {
	for _, directive := range []string{"local stratum 3", "makestep 0 0"} {
		h := labtest.Host(t)
		labtest.Chronyd(t, h, directive)
		if said := awaitStatement(t, h, chronyd(DefaultServices().Chronyd).ask, anything); hasMeasured(said) {
			t.Errorf("with %q it says %+v", directive, said)
		}
	}
}

// startPTP4L runs a ptp4l that cannot set any clock, and returns its management socket.
func startPTP4L(t *testing.T, h *lab.Host, options string) string {
	dir, err := os.MkdirTemp("", "ptp") // a socket's path must be short
	labtest.Check(t, err)
	t.Cleanup(func() { labtest.Check(t, os.RemoveAll(dir)) })
	socket, file := filepath.Join(dir, "socket"), filepath.Join(dir, "conf")
	settings := "[global],free_running 1,time_stamping software,network_transport L2,tx_timestamp_timeout 5000," +
		"logAnnounceInterval -2,announceReceiptTimeout 8,logSyncInterval -3,logMinDelayReqInterval -3,uds_address " + socket + "," + options
	labtest.Check(t, os.WriteFile(file, []byte(strings.ReplaceAll(settings, ",", "\n")+"\n"), 0o600))
	labtest.Start(t, h, labtest.Tool(t, "setpriv"), "--bounding-set=-sys_time", "--pdeathsig=keep",
		labtest.Tool(t, "ptp4l"), "-q", "-m", "-f", file, "-i", h.Ports[0].Name)
	return socket
}

func TestARealPTP4L(t *testing.T) {
	for name, c := range map[string]struct {
		master, follower string
		offset           time.Duration
		want             Sync
	}{
		"a grandmaster of known accuracy": {"clockAccuracy 0x29", "", time.Millisecond, Synced},
		"a grandmaster of none":           {"", "", 0, Disciplined},
		"in another domain":               {"clockAccuracy 0x29,domainNumber 24", "domainNumber 24", time.Millisecond, Synced},
		// Latencies that cancel in the path's delay make the clock seem 300 ms behind.
		"behind": {"clockAccuracy 0x21", "ingressLatency 300000000,egressLatency -300000000", 300 * time.Millisecond, Synced},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := labtest.Path(t, lab.Direct)
			master := &ptp4l{paths: []string{startPTP4L(t, p.B, c.master)}}
			follower := &ptp4l{paths: []string{filepath.Join(t.TempDir(), "absent"), startPTP4L(t, p.A, "slaveOnly 1,"+c.follower)}}
			said := awaitStatement(t, p.A, follower.ask, func(s statement) bool {
				return len(follower.recent) == ptpOffsets && s.stateAfter(0).Error < c.offset+50*time.Millisecond
			})
			if got := said.stateAfter(0); got.Sync != c.want || got.Error < c.offset {
				t.Errorf("the clock may be off by %s, and its state is %+v", c.offset, got)
			}
			if said := awaitStatement(t, p.B, master.ask, anything); hasMeasured(said) {
				t.Errorf("the grandmaster follows nothing, and says %+v", said)
			}
		})
	}
}
