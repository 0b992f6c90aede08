package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestIperf3PayloadLossIsExact(t *testing.T) {
	t.Parallel()
	for _, dropEvery := range []int{0, 200} {
		t.Run(fmt.Sprint("drop every ", dropEvery), func(t *testing.T) {
			forFamilies(t, func(t *testing.T, family lab.Family) {
				r := newRig(t, lab.Faulty, family, nftOnly)
				r.Link.Forward.Set(lab.Faults{DropEvery: dropEvery}, lab.Business)
				run := r.measure("--proto tcp --dport 9000 " + nftOnly)
				truth := r.transfer(run, "20M")
				if lossy := truth.Dropped.PayloadBytes > 0; lossy != (dropEvery > 0) {
					t.Fatalf("the link did not do as told: %+v", truth)
				}
				labtest.WantPayload(t, stop(run), truth)
			})
		})
	}
}

// iperf3 starts a server on B, and a client on A.
func (r *rig) iperf3(family lab.Family, port uint16, clientFlags string) (server, client *labtest.Process) {
	r.t.Helper()
	iperf3 := labtest.Tool(r.t, "iperf3")
	server = labtest.Start(r.t, r.B, iperf3, strings.Fields(fmt.Sprint("--server --one-off --forceflush --port ", port))...)
	server.WaitOutput("listening")
	args := fmt.Sprintf("--client %v --port %d %s", r.B.Addr(family), port, clientFlags)
	return server, labtest.Start(r.t, r.A, iperf3, strings.Fields(args)...)
}

// transfer sends so much with iperf3, and returns the link's final truth.
func (r *rig) transfer(run *labtest.Process, size string) lab.Truth {
	r.t.Helper()
	server, client := r.iperf3(r.family, appPort, "--bitrate 200M --bytes "+size)
	client.WaitSuccess()
	server.WaitSuccess()
	return r.quietTruth(run)
}

// quietTruth waits until TCP has sent its last retransmission, which it has
// once no socket of A's is left outside TIME-WAIT.
func (r *rig) quietTruth(run *labtest.Process) lab.Truth {
	r.t.Helper()
	run.WaitUntil("the connections' end", func() bool { return !r.hasOpenTCP(r.A) })
	r.check(r.Link.Drain())
	return r.forwardTruth()
}

func (r *rig) hasOpenTCP(h *lab.Host) bool {
	const heading, timeWait = "st", "06"
	for line := range strings.Lines(labtest.ProcNet(r.t, h, "tcp") + labtest.ProcNet(r.t, h, "tcp6")) {
		if state := strings.Fields(line)[3]; state != heading && state != timeWait {
			return true
		}
	}
	return false
}

func TestUDPSegmentationAtTheSenderOnly(t *testing.T) {
	t.Parallel()
	for name, flow := range map[string]lab.UDPFlow{
		"large":         {Size: 1200, Aggregate: 20},
		"under the MTU": {Size: 100, Aggregate: 10},
	} {
		t.Run(name, func(t *testing.T) {
			forFamilies(t, func(t *testing.T, family lab.Family) {
				r := newRig(t, lab.Faulty, family)
				r.Link.Forward.Set(oneInHundred, lab.Business)
				run := r.measure("--dport 9000")
				flow := flow
				flow.Packets, flow.Rate = 4000, 10_000
				r.send(r.A, r.B, flow)
				labtest.WantPayload(t, stop(run), r.forwardTruth())
			})
		})
	}
}

func TestUDPCoalescingAtTheReceiverOnly(t *testing.T) {
	labtest.NeedRoot(t)
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.check(r.Cable.B.Coalesce(5 * time.Millisecond))
	flow := lab.UDPFlow{To: r.B.AddrPort(r.family, appPort), Packets: 4000, Rate: 10_000, Size: 1000}
	application, err := r.B.ListenUDP(flow.To)
	r.check(err)
	defer application.Close()
	raw, err := application.SyscallConn()
	r.check(err)
	r.check(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_GRO, 1) }))
	r.check(err)

	run := r.measure("--dport 9000")
	_, err = r.A.SendUDP(t.Context(), flow)
	r.check(err)
	r.check(r.Link.Drain())
	awaitNext(run, report.Idle)
	labtest.WantPayload(t, stop(run), r.lossless(4000, 1000))
}

func TestTCPCoalescingAtTheReceiver(t *testing.T) {
	labtest.NeedRoot(t)
	r := newRig(t, lab.Faulty, lab.IPv4, nftOnly)
	r.check(r.Cable.B.Coalesce(time.Millisecond))
	flow := lab.TCPFlow{To: r.B.AddrPort(r.family, appPort), Bytes: 10_000_000, Rate: 20_000_000}
	_, err := r.B.SinkTCP(flow.To)
	r.check(err)
	run := r.measure("--proto tcp --dport 9000 " + nftOnly)
	r.check(r.A.SendTCP(t.Context(), flow))
	truth := r.quietTruth(run)
	awaitNext(run, report.Idle)
	labtest.WantPayload(t, stop(run), truth)
}

// Conntrack reassembles early, so that hooks behind it see another unit.
const conntrack = `add table inet firewall
add chain inet firewall early { type filter hook prerouting priority 0; }
add rule inet firewall early ct state new counter`

var fragmented = lab.UDPFlow{Packets: 500, Rate: 2000, Size: 3000}

func TestFragmentedDatagramsCountOnce(t *testing.T) {
	t.Parallel()
	for _, end := range []string{"sender", "receiver"} {
		t.Run("conntrack at the "+end, func(t *testing.T) {
			forFamilies(t, func(t *testing.T, family lab.Family) {
				r := newRig(t, lab.Faulty, family)
				r.nft(map[string]*lab.Host{"sender": r.A, "receiver": r.B}[end], conntrack)
				run := r.measure("--dport 9000")
				r.send(r.A, r.B, fragmented)
				labtest.WantPackets(t, stop(run), r.lossless(500, 3000))
			})
		})
	}
}

func TestFragmentsThroughARouterCountOnce(t *testing.T) {
	labtest.NeedRoot(t)
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Forwarded, family)
		r.nft(r.A, conntrack)
		run := r.measure("--dport 9000 --dst " + r.addr(r.Sink))
		r.send(r.A, r.Sink, fragmented)
		s := stop(run)
		wantStatus(t, s, report.OK)
		labtest.WantPackets(t, s, r.lossless(500, 3000))
	})
}

// Only reassembly would let nftables count them, and that could harm other flows.
func TestFragmentsThroughARouterAreNeverLossWithNftables(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Forwarded, family, nftOnly)
		r.nft(r.A, conntrack)
		run := r.measure("--dport 9000 --dst " + r.addr(r.Sink) + " " + nftOnly)
		r.send(r.A, r.Sink, fragmented)
		run.WaitInterval(0, "a void interval", func(i report.Interval) bool {
			return i.Status == report.Incomplete && strings.Contains(i.Reason.Value, "fragments")
		})
		awaitNext(run, report.Idle)
		r.send(r.A, r.Sink, lab.UDPFlow{Packets: 100, Rate: 2000, Size: 1000})
		s := stop(run)
		wantStatus(t, s, report.Incomplete)
		labtest.WantPackets(t, s, r.lossless(100, 1000))
	})
}
