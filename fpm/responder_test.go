package fpm

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// inject hands the Responder a packet, and waits for any answer to arrive.
func (s *scenario) inject(from netip.AddrPort, payload []byte) {
	s.locked(func() { s.far.arrive(&simPacket{payload: payload, from: from, to: s.measurement.Responder}) })
	time.Sleep(s.delay + time.Millisecond)
}

func (s *scenario) bareACT(from netip.Addr, flowID uint16) wire.Packet {
	act := wire.Packet{Type: wire.ACT, FlowID: flowID, Periods: 10}
	describeFlow(&act, counters.Flow{Src: counters.Host(from), Dst: counters.Host(s.far.addr), Proto: counters.UDP})
	return act
}

func TestNoResponder(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.measurement.Timeout = 5 * time.Second
		began := time.Now()
		s.measure()
		if err := <-s.done; !errors.Is(err, ErrNoResponder) || time.Since(began) != 5*time.Second || len(s.intervals) > 0 {
			t.Errorf("after %s: %v, %v", time.Since(began), err, s.intervals)
		}
	})
	simulate(t, func(s *scenario) {
		s.measure()
		time.Sleep(10 * time.Second)
		s.serve()
		time.Sleep(5 * time.Second)
		s.finish()
		if s.count(report.NoReply) < 5 || s.last().Status != report.Idle {
			t.Errorf("without a timeout: %+v", s.intervals)
		}
	})
}

func TestOthersFlowsAreRefused(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.measurement.Flow.Src = netip.MustParsePrefix("192.0.2.77/32")
		s.serve()
		s.measure()
		if err := <-s.done; !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), "own address") {
			t.Error(err)
		}
	})
}

func TestSessionsAreCappedAndExpire(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.config.MaxSessions, s.config.MaxSessionsPerSource = 5, 3
		s.serve()
		for source, want := range []int{3, 5, 5} {
			from := netip.AddrFrom4([4]byte{192, 0, 2, byte(source + 1)})
			for flowID := range uint16(8) {
				act := s.bareACT(from, flowID/2) // each is repeated
				s.inject(netip.AddrPortFrom(from, 1000), act.Append(nil))
			}
			if got := s.responder.Stats().Sessions; got != want {
				t.Errorf("%d sessions after source %d, want %d", got, source, want)
			}
		}
		s.measure()
		if err := <-s.done; !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), "--max-sessions") {
			t.Error(err)
		}
		time.Sleep(minLifetime + sweepInterval)
		if stats := s.responder.Stats(); stats.Sessions != 0 || stats.Expired != 5 || len(s.responder.sessions.perSource) != 0 {
			t.Errorf("%+v", stats)
		}
	})
}

func TestNothingIsStartedTowardAnUnprovenAddress(t *testing.T) {
	simulate(t, func(s *scenario) {
		sock, _ := s.near.listen(netip.AddrPort{})
		s.serve()
		for cookie := range uint64(3) {
			act := s.bareACT(s.near.addr, 1)
			act.Offer, act.Session = wire.Offer{Attempt: cookie + 1, Reverse: true, Prompt: true}, wire.Session{ID: cookie, Seq: 1}
			act.With(wire.ExtOffer)
			act.With(wire.ExtSession)
			s.inject(sock.Addr(), act.Append(nil))
			if replies, _ := sock.Receive(); len(replies[0].Payload) > len(act.Append(nil)) {
				t.Errorf("the challenge of %d bytes amplifies", len(replies[0].Payload))
			}
		}
		if s.seen[wire.FM] != 0 || s.responder.Stats().Sessions != 0 {
			t.Errorf("%v, %+v", s.seen, s.responder.Stats())
		}
	})
}

func TestJunkAndForgeriesLeaveASessionAlone(t *testing.T) {
	simulate(t, func(s *scenario) {
		var fm simPacket
		s.fault = func(p *simPacket) []time.Duration {
			if p.kind() == wire.FM {
				fm = *p
			}
			return once
		}
		s.start()
		s.traffic(time.Second, 10, 1)
		var seen simPacket
		s.locked(func() { seen = fm })
		flowID := uint16(seen.payload[2])<<8 | uint16(seen.payload[3])
		act, dea := s.bareACT(s.near.addr, flowID), wire.Packet{Type: wire.DEA, FlowID: flowID}
		for _, payload := range [][]byte{{}, []byte("junk"), seen.payload[:10], seen.payload[:24], act.Append(nil), dea.Append(nil)} {
			s.inject(seen.from, payload)
		}
		s.traffic(3*time.Second, 10, 1)
		s.finish()
		s.wantExactTotals()
		if stats := s.responder.Stats(); stats.Malformed != 3 || stats.Stray != 2 || stats.Activated != 1 {
			t.Errorf("%+v", stats)
		}
	})
}

// FuzzResponder feeds a Responder whole conversations, of length-prefixed packets.
func FuzzResponder(f *testing.F) {
	f.Add([]byte("\x14\x11\x0a\x02\x11\xc0\x00\x02\x01\xc6\x33\x64\x01\x00\xff\x00\xff\x00\x07\x00\x00" +
		"\x18\x13\x00\x00\x07" + strings.Repeat("\x00", 20) + "\x04\x15\x00\x00\x07"))
	f.Fuzz(func(t *testing.T, input []byte) {
		simulate(t, func(s *scenario) {
			s.config.MaxSessions = 2
			s.serve()
			for len(input) > 0 {
				end := min(1+int(input[0]), len(input))
				s.inject(netip.AddrPortFrom(s.near.addr, 1000), input[1:end])
				input = input[end:]
			}
			stats := s.responder.Stats()
			s.stopResponder()
			if stats.Sessions > 2 || s.seen[wire.FM] > 0 {
				t.Errorf("%+v, %v", stats, s.seen)
			}
		})
	})
}
