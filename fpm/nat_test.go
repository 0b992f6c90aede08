package fpm

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/conntrack"
	"github.com/flowpm/flowpm/report"
)

var outside = netip.MustParseAddr("203.0.113.9")

// masquerade hides the near host behind the outside address. A zero *port keeps its own.
func (s *scenario) masquerade(port *uint16) {
	var inside netip.AddrPort
	s.fault = func(p *simPacket) []time.Duration {
		if p.from.Addr() == s.near.addr {
			inside = p.from
		}
		mapped := netip.AddrPortFrom(outside, inside.Port())
		if *port != 0 {
			mapped = netip.AddrPortFrom(outside, *port)
		}
		switch {
		case p.from == inside:
			p.from = mapped
		case p.to == mapped:
			p.to = inside
		default:
			return nil
		}
		return once
	}
}

// counted returns the flow of a host's only counter, written from the Initiator.
func (s *scenario) counted(h *simHost) (flow counters.Flow) {
	s.locked(func() {
		if len(h.counters) != 1 {
			s.t.Fatalf("%d counters are open", len(h.counters))
		}
		flow = h.counters[0].point.Flow
	})
	if s.measurement.reverse() {
		return flow.Reverse()
	}
	return flow
}

func TestEachEndCountsItsOwnViewAcrossNAT(t *testing.T) {
	for _, port := range []uint16{0, 5000} {
		bothWays(t, func(s *scenario) {
			s.masquerade(&port)
			s.start()
			if near, far := s.counted(s.near), s.counted(s.far); near.Src.Addr() != s.near.addr || far.Src.Addr() != outside {
				s.t.Errorf("the ends count %s and %s", near, far)
			}
			s.traffic(2500*time.Millisecond, 100, 1)
			s.finish()
			s.wantExactTotals()
			if sum := s.summary(); !sum.Translated || sum.Status != report.OK || !strings.Contains(sum.Reason.Value, "other hosts share") {
				s.t.Errorf("%+v", sum)
			}
			if reason := s.summary().Reason.Value; !strings.Contains(reason, "another address or port count as lost") {
				s.t.Errorf("%q does not warn of a pool of addresses", reason)
			}
		})
	}
}

func TestAFlowThatNATHidesIsNamedAndStillTimed(t *testing.T) {
	for _, flow := range []counters.Flow{{Proto: counters.UDP}, {Proto: counters.UDP, SrcPort: 7000, DstPort: 9000}} {
		bothWays(t, func(s *scenario) {
			port := uint16(5000)
			s.masquerade(&port)
			s.measurement.Flow = flow
			s.start()
			s.traffic(2*time.Second, 10, 0)
			s.locked(func() { port = 6000 })
			s.traffic(5*time.Second, 10, 0)
			s.finish()
			if last := s.last(); last.Status != report.NAT || last.LossRatio.Known || last.RTT.Value != 2*s.delay || s.count(report.Restarted) != 1 {
				s.t.Errorf("%+v", s.intervals)
			}
		})
	}
}

func TestAllowancesApplyToTheTranslatedFlow(t *testing.T) {
	for name, c := range map[string]struct {
		sources, dst string
		granted      bool
	}{
		"the outside address":  {"203.0.113.0/24", "198.51.100.1/32", true},
		"the inside address":   {"192.0.2.0/24", "198.51.100.1/32", false},
		"to an unlisted host":  {"203.0.113.0/24", "10.2.0.9/32", false},
		"to the host's subnet": {"203.0.113.0/24", "198.51.100.0/24", false},
	} {
		simulate(t, func(s *scenario) {
			s.masquerade(new(uint16))
			s.config.Allow = []Allowance{{Sources: prefixes(c.sources)}}
			s.measurement.Flow.Dst, s.measurement.Count = netip.MustParsePrefix(c.dst), 1
			s.serve()
			s.measure()
			if err := <-s.done; c.granted && err != nil || !c.granted && !errors.Is(err, ErrRefused) {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

// natMeter is the near host, with NAT of its own.
type natMeter struct {
	*simHost
	passages []conntrack.Passage
}

func (m *natMeter) Connections(time.Duration) (table *conntrack.Table) {
	m.net.locked(func() { table = conntrack.NewTable(m.passages) })
	return table
}

var container = netip.MustParseAddr("10.1.0.2")

// behindOwnNAT asks for a container's flow.
func (s *scenario) behindOwnNAT() *natMeter {
	m := &natMeter{simHost: s.near}
	s.initiator.Meter, s.measurement.Flow.Src = m, counters.Host(container)
	s.initiator.Keys, s.config.Keys = s.keyring(oldKey), s.keyring(oldKey)
	return m
}

// connect makes a connection that leaves the near host with that host's address.
func (m *natMeter) connect(from netip.Addr) {
	before := counters.Packet{Src: from, Dst: m.other.addr, Proto: counters.UDP, SrcPort: 40000, DstPort: 9000}
	after := before
	after.Src = m.addr
	m.net.locked(func() {
		m.passages = append(m.passages, conntrack.Passage{Before: before, After: after})
		m.net.source = after.Src
	})
}

func TestAContainersAddressIsFollowedFromItsFirstPacket(t *testing.T) {
	for _, connected := range []bool{true, false} {
		simulate(t, func(s *scenario) {
			m := s.behindOwnNAT()
			if connected {
				m.connect(container)
			}
			s.start()
			m.connect(container)
			s.traffic(2500*time.Millisecond, 100, 1)
			if near := s.counted(s.near); near.Src.Addr() != s.near.addr {
				t.Errorf("the sender counts %s", near)
			}
			s.finish()
			s.wantExactTotals()
			if sum := s.summary(); sum.Status != report.OK || !sum.Translated || !strings.Contains(sum.Flow, container.String()) {
				t.Errorf("%+v", sum)
			}
		})
	}
}

func TestAContainerThatStartsLateCostsOneGap(t *testing.T) {
	simulate(t, func(s *scenario) {
		m := s.behindOwnNAT()
		s.start()
		time.Sleep(2 * guessingTime)
		m.connect(container)
		s.traffic(4*time.Second, 100, 1)
		s.finish()
		if s.count(report.NAT) != 1 || s.count(report.Restarted) != 1 || s.last().LossRatio.Value != 0.01 {
			t.Errorf("%+v", s.intervals[len(s.intervals)-6:])
		}
	})
}

func TestAnotherSendersPacketsAreNotTheContainers(t *testing.T) {
	for senders, want := range map[int]report.Status{1: report.Idle, 2: report.NAT} {
		simulate(t, func(s *scenario) {
			m := s.behindOwnNAT()
			s.start()
			for _, from := range []netip.Addr{s.near.addr, container}[:senders] {
				m.connect(from)
			}
			s.traffic(2500*time.Millisecond, 100, 1)
			s.finish()
			if sum := s.summary(); sum.Status != want || sum.LossRatio.Known {
				t.Errorf("%d senders: %+v", senders, sum)
			}
		})
	}
}

// redirect makes a connection from the near host itself, whose destination NAT changes.
func (m *natMeter) redirect(dialled, to netip.AddrPort) {
	before := counters.Packet{Src: m.addr, Dst: dialled.Addr(), Proto: counters.UDP, SrcPort: 40000, DstPort: dialled.Port()}
	after := before
	after.Dst, after.DstPort = to.Addr(), to.Port()
	m.net.locked(func() { m.passages = append(m.passages, conntrack.Passage{Before: before, After: after}) })
}

func TestAPortThatTheHostTranslatesIsFollowed(t *testing.T) {
	for _, connected := range []bool{true, false} {
		simulate(t, func(s *scenario) {
			m := &natMeter{simHost: s.near}
			s.initiator.Meter, s.measurement.Flow.DstPort = m, 53
			connect := func() { m.redirect(netip.AddrPortFrom(s.far.addr, 53), netip.AddrPortFrom(s.far.addr, 9000)) }
			if connected {
				connect()
			}
			s.start()
			connect()
			time.Sleep(1500 * time.Millisecond) // The simulated counters ignore ports, so the first interval is kept empty.
			s.traffic(4*time.Second, 100, 1)
			if near, far := s.counted(s.near), s.counted(s.far); near.DstPort != 9000 || far.DstPort != 9000 {
				t.Errorf("the ends count %s and %s", near, far)
			}
			s.finish()
			if connected {
				s.wantExactTotals()
			}
			if last := s.last(); last.LossRatio.Value != 0.01 || !last.Translated {
				t.Errorf("%+v", s.intervals)
			}
		})
	}
}

func TestAFlowThatTheHostKeepsIsNotLost(t *testing.T) {
	simulate(t, func(s *scenario) {
		m := &natMeter{simHost: s.near}
		s.initiator.Meter, s.measurement.Flow.Dst = m, counters.Host(outside)
		m.redirect(netip.AddrPortFrom(outside, 9000), netip.MustParseAddrPort("127.0.0.1:9100"))
		s.start()
		time.Sleep(2500 * time.Millisecond)
		s.finish()
		if last := s.last(); last.Status != report.NAT || !strings.Contains(last.Reason.Value, "to 127.0.0.1") {
			t.Errorf("%+v", s.intervals)
		}
	})
}
