package soak

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// flow is one measured stream. Only the LSP has no port.
type flow struct {
	name    string
	method  report.Method
	port    uint16
	family  lab.Family
	reverse bool
}

var (
	forwardFPM = flow{name: "fpm-forward", method: report.FPM, port: 9000, family: lab.IPv4}
	reverseFPM = flow{name: "fpm-reverse", method: report.FPM, port: 9001, family: lab.IPv6, reverse: true}
	markedIPv4 = flow{name: "mark-ipv4", method: report.Mark, port: 9002, family: lab.IPv4}
	markedIPv6 = flow{name: "mark-ipv6", method: report.Mark, port: 9003, family: lab.IPv6}
	labelled   = flow{name: "sfl", method: report.SFL}
	flows      = []flow{forwardFPM, reverseFPM, markedIPv4, markedIPv6, labelled}
)

const (
	packetRate = 17 // of each flow, a second
	// fmInterval is out of step with the packets, so that FMs do not keep meeting them.
	fmInterval = 487 * time.Millisecond
	// period is that of marking and of the LSP's batches.
	period       = lab.MarkPeriod
	firstSynonym = 2001
	diskBytes    = 16 << 20
	// maxSessions leaves the Responder room for what two killed Initiators leave behind. Older sessions must give way.
	maxSessions = 6
)

// site is a faulty link with an Initiator at A, and a Responder and an MCP at B.
// Its victims are killed and restarted; the other daemons live throughout.
type site struct {
	*lab.Path
	t       *testing.T
	name    string
	lsp     lab.LSP
	record  linkRecord
	daemons map[role]*daemon
	victims []*daemon
	// disks hold the histories of the Initiator and the MCP.
	disks map[role]*lab.Disk
	// sources are A's two IPv4 addresses, the preferred one first.
	sources [2]netip.Addr
	// mended is when each long outage ended.
	mended []time.Time
}

func newSite(t *testing.T, plane string, victims ...role) *site {
	s := &site{Path: labtest.Path(t, lab.Faulty), t: t, name: fmt.Sprintf("%s-%d", plane, len(victims))}
	s.lsp = lab.LSP{Name: labelled.name, From: s.Link.A, Synonyms: firstSynonym, Period: period, InBand: len(victims) > 1}
	labtest.Check(t, s.record.watch(s.Link))
	s.mendLink()
	s.addSource()
	s.disks = map[role]*lab.Disk{initiator: s.newDisk(s.A), mcp: s.newDisk(s.B)}
	s.configure(fmt.Sprintf("dataplane = %q\nclock = 'trusted'\n", plane))
	for _, r := range victims {
		s.victims = append(s.victims, s.daemons[r])
	}
	for _, r := range roles {
		s.daemons[r].start()
	}
	s.sendTraffic()
	return s
}

func (s *site) addSource() {
	first := s.A.Addr(forwardFPM.family)
	s.sources = [2]netip.Addr{first, first.Next().Next().Next()}
	labtest.Check(s.t, s.Link.A.AddAddr(s.sources[1]))
	s.preferSource()
}

func (s *site) preferSource() {
	labtest.Run(s.t, s.A, labtest.Tool(s.t, "ip"),
		"route", "replace", s.B.Addr(forwardFPM.family).String(), "dev", s.Link.A.Name, "src", s.sources[0].String())
}

func (s *site) newDisk(h *lab.Host) *lab.Disk {
	disk, err := h.Disk(s.t.TempDir(), diskBytes)
	labtest.Check(s.t, err)
	s.t.Cleanup(func() { labtest.Check(s.t, disk.Close()) })
	return disk
}

func (s *site) historySection(r role) string {
	return fmt.Sprintf("[history]\npath = %q\n", filepath.Join(s.disks[r].Dir, "history.db"))
}

func (s *site) configure(top string) {
	collector := s.historySection(mcp) + "[mcp]\nlisten = ':4739'\n" + levels
	for _, f := range []flow{markedIPv4, markedIPv6} {
		collector += fmt.Sprintf("[[mcp.flow]]\nid = %d\nname = %q\nupstream = [1]\ndownstream = [2]\n", f.port, f.name)
	}
	s.daemons = map[role]*daemon{
		mcp: s.newDaemon(mcp, s.B, collector, ""),
		responder: s.newDaemon(responder, s.B,
			top+fmt.Sprintln("[responder]\nmax_sessions =", maxSessions)+lab.AgentSection(2, s.B)+markedIPv4.markSection("downstream"),
			markedIPv6.markSection("downstream")+s.lsp.EgressSection()),
		initiator: s.newDaemon(initiator, s.A,
			top+s.historySection(initiator)+lab.AgentSection(1, s.B)+markedIPv4.markSection("upstream")+forwardFPM.fpmSection(s.B),
			markedIPv6.markSection("upstream")+s.lsp.IngressSection(levels)+reverseFPM.fpmSection(s.B)),
	}
}

func (f flow) markSection(role string) string {
	return lab.Marking{Port: f.port, Family: f.family, LossBit: "dscp0"}.Section(role)
}

func (f flow) fpmSection(to *lab.Host) string {
	direction := report.Forward
	if f.reverse {
		direction = report.Reverse
	}
	return fmt.Sprintf("[[flow]]\nname = %q\nresponder = %q\ndport = %d\ndirection = %q\ninterval = %q\n",
		f.name, to.Addr(f.family), f.port, direction, fmInterval) + levels
}

// sendTraffic sends every flow until the test ends.
func (s *site) sendTraffic() {
	var senders sync.WaitGroup
	s.t.Cleanup(senders.Wait)
	for _, f := range flows {
		send := s.sender(f)
		senders.Go(func() {
			if err := send(s.t.Context()); s.t.Context().Err() == nil {
				s.t.Errorf("%s: the traffic of %s ended: %v", s.name, f.name, err)
			}
		})
	}
}

func (s *site) sender(f flow) func(context.Context) error {
	if f == labelled {
		return func(ctx context.Context) error { return s.lsp.Send(ctx, math.MaxInt32, packetRate) }
	}
	from, to := s.A, s.B
	if f.reverse {
		from, to = to, from
	}
	stream := lab.UDPFlow{From: from.AddrPort(f.family, f.port), To: to.AddrPort(f.family, f.port), Packets: math.MaxInt32, Rate: packetRate}
	_, err := to.SinkUDP(stream.To)
	labtest.Check(s.t, err)
	if f == forwardFPM {
		stream.From = netip.AddrPortFrom(netip.IPv4Unspecified(), f.port)
	}
	if f.method == report.FPM {
		return func(ctx context.Context) error { return sendStamped(ctx, from, stream) }
	}
	return func(ctx context.Context) error {
		_, err := from.SendUDP(ctx, stream)
		return err
	}
}

// sendStamped begins each datagram with the time just before its sending, in Unix nanoseconds.
func sendStamped(ctx context.Context, from *lab.Host, stream lab.UDPFlow) error {
	conn, err := from.ListenUDP(stream.From)
	if err != nil {
		return err
	}
	defer conn.Close()
	payload := make([]byte, 100)
	ticks := time.Tick(time.Second / time.Duration(stream.Rate))
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
		}
		binary.BigEndian.PutUint64(payload, uint64(time.Now().UnixNano()))
		_, err = conn.WriteToUDPAddrPort(payload, stream.To)
	}
	return err
}

func (s *site) nft(h *lab.Host, args ...string) string {
	return labtest.Run(s.t, h, labtest.Tool(s.t, "nft"), args...)
}

func (s *site) awaitReady() {
	for _, d := range s.daemons {
		d.current().WaitLog(`"ready"`)
	}
}

// reporter is the daemon that prints a flow's figures.
func (s *site) reporter(f flow) *daemon {
	if f.method == report.Mark {
		return s.daemons[mcp]
	}
	return s.daemons[initiator]
}

// awaitFigures waits until every flow has an ok figure that ends after a time.
func (s *site) awaitFigures(after time.Time) {
	s.awaitReady()
	for _, f := range flows {
		s.awaitOK(f, after)
	}
}

func (s *site) awaitOK(f flow, after time.Time) {
	p := s.reporter(f).current()
	p.WaitUntil(fmt.Sprintf("an ok figure of %s at %s", f.name, s.name), func() bool {
		return slices.ContainsFunc(p.Intervals(), func(i report.Interval) bool {
			return i.Flow == f.name && i.Status == report.OK && i.Time.After(after)
		})
	})
}
