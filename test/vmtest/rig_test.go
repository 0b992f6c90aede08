package vmtest

import (
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestMain(m *testing.M) {
	if os.Getenv("FLOWPM_VM") == "1" {
		labtest.Main(m)
	}
}

const (
	appPort      = 9000
	datagrams    = 300
	payloadBytes = 200
)

var ipHeaderBytes = map[lab.Family]int64{lab.IPv4: 20, lab.IPv6: 40}

// variant is the data plane and family of one run of a test. Each run costs
// seconds under emulation, so the tests share the combinations out.
type variant struct {
	dataplane string
	family    lab.Family
}

// rig is a path whose flow is measured from A to B.
type rig struct {
	*lab.Path
	variant
	t *testing.T
	// responder is B's address, and app the flow's destination.
	responder netip.Addr
	app       netip.AddrPort
	// vrf, if set, holds the programs and the sender.
	vrf string
	run *labtest.Process
}

func forVariants(t *testing.T, topology lab.Topology, variants []variant, test func(*rig)) {
	t.Parallel()
	for _, v := range variants {
		t.Run(v.dataplane+"/"+v.family.String(), func(t *testing.T) {
			p := labtest.Path(t, topology)
			test(&rig{Path: p, variant: v, t: t, responder: p.B.Addr(v.family), app: p.Sink.AddrPort(v.family, appPort)})
		})
	}
}

func (r *rig) check(err error) {
	r.t.Helper()
	labtest.Check(r.t, err)
}

// batch has ip or tc carry out commands. One process does all, as each is slow to start.
func (r *rig) batch(h *lab.Host, tool string, commands ...string) {
	r.t.Helper()
	file, err := r.File(strings.Join(commands, "\n") + "\n")
	r.check(err)
	labtest.Run(r.t, h, labtest.Tool(r.t, tool), "-batch", file)
}

func (r *rig) start(h *lab.Host, program string, args ...string) *labtest.Process {
	r.t.Helper()
	// With a key, a router may ask about others' flows, and a slow Responder is
	// never taken for one that knows only the draft.
	keys := filepath.Join(r.t.TempDir(), "keys")
	r.check(os.WriteFile(keys, []byte("1 "+strings.Repeat("0123456789abcdef", 4)+"\n"), 0o600))
	command := slices.Concat([]string{labtest.Binary(r.t, program)}, args, []string{"--dataplane", r.dataplane, "--key-file", keys})
	if r.vrf != "" {
		command = append([]string{labtest.Tool(r.t, "ip"), "vrf", "exec", r.vrf}, command...)
	}
	return labtest.Start(r.t, h, command[0], command[1:]...)
}

// measure starts both programs, and waits until they count.
func (r *rig) measure(proto string) {
	r.t.Helper()
	r.start(r.B, "fpm-responder").WaitLog("listening")
	args := []string{"run", "--json", "-i", "250ms", "--timeout", "1m", "--proto", proto, "--dport", "9000", r.responder.String()}
	if r.Source != r.A {
		args = append(args, "--src", r.Source.Addr(r.family).String(), "--dst", r.app.Addr().String())
	}
	r.run = r.start(r.A, "fpm-initiator", args...)
	r.run.WaitStatus(0, report.Idle)
}

// finish waits for the flow to fall silent, and returns the totals.
func (r *rig) finish() report.Summary {
	r.t.Helper()
	if r.Link != nil {
		r.check(r.Link.Drain())
	}
	now := time.Now()
	r.run.WaitInterval(0, "a new idle interval", func(i report.Interval) bool {
		return i.Time.After(now) && i.Status == report.Idle
	})
	r.run.Stop()
	return r.run.Summary()
}

func (r *rig) listenUDP(h *lab.Host, local netip.AddrPort) *net.UDPConn {
	r.t.Helper()
	conn, err := h.ListenUDP(local)
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	raw, err := conn.SyscallConn()
	r.check(err)
	r.check(raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), r.vrf) }))
	r.check(err)
	return conn
}

// sendUDP sends the datagrams, over more than one interval.
func (r *rig) sendUDP() {
	r.t.Helper()
	r.listenUDP(r.Sink, netip.AddrPortFrom(netip.Addr{}, appPort))
	conn := r.listenUDP(r.Source, netip.AddrPort{})
	for range datagrams {
		_, err := conn.WriteToUDPAddrPort(make([]byte, payloadBytes), r.app)
		r.check(err)
		time.Sleep(time.Millisecond)
	}
}

// sendTCP returns when the sender has no packet left to send.
func (r *rig) sendTCP() {
	r.t.Helper()
	_, err := r.Sink.SinkTCP(r.app)
	r.check(err)
	r.check(r.Source.SendTCP(r.t.Context(), lab.TCPFlow{To: r.app, Bytes: 500_000}))
	r.run.WaitUntil("the connection's end", func() bool { return !r.hasOpenTCP(r.Source) && !r.hasOpenTCP(r.Sink) })
}

func (r *rig) hasOpenTCP(h *lab.Host) bool {
	const heading, timeWait, listening = "st", "06", "0A"
	rows := slices.Collect(strings.Lines(labtest.ProcNet(r.t, h, "tcp") + labtest.ProcNet(r.t, h, "tcp6")))
	return slices.ContainsFunc(rows, func(row string) bool {
		return !slices.Contains([]string{heading, timeWait, listening}, strings.Fields(row)[3])
	})
}

// udpTruth is what sendUDP amounts to, if so many datagrams are dropped.
func (r *rig) udpTruth(dropped int64) lab.Truth {
	const udpHeaderBytes = 8
	count := func(n int64) lab.Count {
		return lab.Count{Packets: n, Bytes: n * (ipHeaderBytes[r.family] + udpHeaderBytes + payloadBytes)}
	}
	return lab.Truth{Offered: count(datagrams), Dropped: count(dropped), Delivered: count(datagrams - dropped)}
}

// wantNoLossClaimed is for a flow that the counters cannot see whole.
func (r *rig) wantNoLossClaimed() {
	r.t.Helper()
	for _, i := range r.run.Intervals() {
		if i.LostPackets.Value != 0 || i.LostBytes.Value != 0 || i.Status == report.OK {
			r.t.Errorf("an interval is %s, with %+v", i.Status, i.Loss)
		}
	}
}
