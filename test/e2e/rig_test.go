package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	_ "github.com/flowpm/flowpm/internal/count/dataplane/kernel" // likewise
	_ "github.com/flowpm/flowpm/internal/program/cli"            // so that a change to the product voids cached results
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const appPort = 9000

// Without one of these flags, TCP is counted with eBPF wherever that is allowed.
const nftOnly, bpfOnly = "--dataplane=nft", "--dataplane=bpf"

// udpHeaders is the size of the IP and UDP headers.
var udpHeaders = map[lab.Family]int64{lab.IPv4: 28, lab.IPv6: 48}

// rig is a path with a Responder on B.
type rig struct {
	*lab.Path
	t         *testing.T
	family    lab.Family
	responder *labtest.Process
}

func newRig(t *testing.T, topology lab.Topology, family lab.Family, responderArgs ...string) *rig {
	t.Helper()
	r := bareRig(t, topology, family)
	r.responder = labtest.Responder(t, r.B, responderArgs...)
	return r
}

// bareRig has no Responder yet.
func bareRig(t *testing.T, topology lab.Topology, family lab.Family) *rig {
	t.Helper()
	t.Parallel()
	return &rig{Path: labtest.Path(t, topology), t: t, family: family}
}

func forFamilies(t *testing.T, test func(*testing.T, lab.Family)) {
	t.Parallel()
	for _, family := range lab.Families {
		t.Run(family.String(), func(t *testing.T) { test(t, family) })
	}
}

func (r *rig) check(err error) {
	r.t.Helper()
	labtest.Check(r.t, err)
}

func (r *rig) addr(h *lab.Host) string { return h.Addr(r.family).String() }

func runArgs(host, flags string) []string {
	args := slices.Concat([]string{"run"}, strings.Fields(flags), []string{host})
	if !slices.Contains(args, "-i") && !slices.Contains(args, "--every-packets") {
		args = append(args, "-i", "100ms")
	}
	return args
}

// launch starts an Initiator on A toward B.
func (r *rig) launch(flags string) *labtest.Process {
	r.t.Helper()
	return labtest.Initiator(r.t, r.A, runArgs(r.addr(r.B), flags)...)
}

// measure launches an Initiator with --json, and waits until it counts.
func (r *rig) measure(flags string) *labtest.Process {
	r.t.Helper()
	run := r.launch("--json " + flags)
	run.WaitStatus(0, report.Idle)
	return run
}

// send sends a flow, by default to the application's port on the other host.
func (r *rig) send(from, to *lab.Host, flow lab.UDPFlow) {
	r.t.Helper()
	if !flow.To.IsValid() {
		flow.To = to.AddrPort(r.family, appPort)
	}
	// An open port spares the path an ICMP error for each packet.
	application, err := to.ListenUDP(flow.To)
	r.check(err)
	defer application.Close()
	_, err = from.SendUDP(r.t.Context(), flow)
	r.check(err)
	if r.Link != nil {
		r.check(r.Link.Drain())
	}
}

// sendForward sends so many packets from A to B, over half a second.
func (r *rig) sendForward(packets int) {
	r.t.Helper()
	r.send(r.A, r.B, lab.UDPFlow{Packets: packets, Rate: 2 * packets})
}

func (r *rig) forwardTruth() lab.Truth { return r.Link.Forward.Truth(lab.Business) }

// lossless is the truth of so many datagrams on a perfect path.
func (r *rig) lossless(packets, size int64) lab.Truth {
	all := lab.Count{Packets: packets, Bytes: packets * (size + udpHeaders[r.family]), PayloadBytes: packets * size}
	return lab.Truth{Offered: all, Delivered: all}
}

func (r *rig) nft(h *lab.Host, command string) string {
	r.t.Helper()
	return labtest.Run(r.t, h, labtest.Tool(r.t, "nft"), command)
}

// sibling is another address in the same subnet.
func sibling(addr netip.Addr) netip.Addr { return addr.Next().Next().Next() }

func stop(run *labtest.Process) report.Summary {
	run.Stop()
	return run.Summary()
}

// awaitNext waits for an interval that ends after now, with one of the statuses.
func awaitNext(run *labtest.Process, statuses ...report.Status) {
	now := time.Now()
	run.WaitInterval(0, fmt.Sprint("a new interval with status ", statuses), func(i report.Interval) bool {
		return i.Time.After(now) && slices.Contains(statuses, i.Status)
	})
}

func answered(i report.Interval) bool { return i.RTT.Known }

func wantStatus(t *testing.T, s report.Summary, status report.Status) {
	t.Helper()
	if s.Status != status {
		t.Errorf("the summary's status is %s (%s), want %s", s.Status, s.Reason.Value, status)
	}
}
