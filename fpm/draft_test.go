package fpm

import (
	"errors"
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

var draftSizes = map[wire.Type]int{wire.ACT: 20, wire.ACTACK: 8, wire.FM: 24, wire.BR: 40, wire.DEA: 4, wire.DEAACK: 4}

// These faults make our Responder a draft-only one, which either ignores what
// follows a packet's fixed part or drops the packet.
var draftPeers = map[string]func(*simPacket) []time.Duration{
	"lenient": func(p *simPacket) []time.Duration {
		p.payload = p.payload[:draftSizes[p.kind()]]
		return once
	},
	"strict": func(p *simPacket) []time.Duration {
		if len(p.payload) != draftSizes[p.kind()] {
			return nil
		}
		return once
	},
}

func TestDraftOnlyResponder(t *testing.T) {
	for name, fault := range draftPeers {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *scenario) {
				s.fault, s.far.origin = fault, counters.Counts{Packets: math.MaxUint32 - 100, Bytes: 12345}
				s.measurement.Timeout = 5 * time.Second
				s.start()
				s.traffic(3*time.Second, 1e5, 6e4) // 6 GB are lost in each interval
				s.finish()
				s.wantExactTotals()
				if iv := s.last(); iv.RawDelay.Value != s.delay || iv.Delay.Known || iv.ReorderedFMs.Known || s.responder.Stats().Sessions != 0 {
					t.Errorf("%+v", iv)
				}
			})
			simulate(t, func(s *scenario) {
				s.fault = fault
				s.start()
				s.traffic(2*time.Second, 10, 0)
				s.stopResponder()
				s.serve()
				s.traffic(15*time.Second, 10, 0)
				s.far.step(time.Minute) // unannounced
				s.traffic(3500*time.Millisecond, 10, 0)
				s.finish()
				s.wantNoLoss()
				for _, iv := range s.intervals {
					if iv.IPDV.Value != 0 {
						t.Errorf("the step shows: %+v", iv)
					}
				}
				if s.count(report.Restarted) != 1 || s.last().Status != report.OK {
					t.Errorf("%+v", s.intervals)
				}
			})
		})
	}
}

func TestWhatADraftOnlyResponderLacksStopsTheRun(t *testing.T) {
	for need, change := range map[string]func(*Measurement){
		"reverse": func(m *Measurement) { m.Direction = report.Reverse },
		"TCP":     func(m *Measurement) { m.Flow.Proto = counters.TCP },
		"IPv6": func(m *Measurement) {
			m.Flow.Src, m.Flow.Dst = netip.MustParsePrefix("2001:db8::1/128"), netip.MustParsePrefix("2001:db8::2/128")
		},
	} {
		for name, fault := range draftPeers {
			simulate(t, func(s *scenario) {
				s.fault, s.measurement.Timeout = fault, 5*time.Second
				change(&s.measurement)
				s.serve()
				s.measure()
				if err := <-s.done; !errors.Is(err, ErrUnsupported) || s.responder.Stats().Sessions != 0 {
					t.Errorf("%s, %s: %v, %+v", need, name, err, s.responder.Stats())
				}
			})
		}
	}
}

func TestOurResponderIsNotMistakenForADraftOnlyOne(t *testing.T) {
	simulate(t, func(s *scenario) {
		answeredBare := false
		s.fault = func(p *simPacket) []time.Duration {
			answeredBare = answeredBare || p.kind() == wire.ACTACK
			if answeredBare {
				return once
			}
			return draftPeers["strict"](p)
		}
		s.measurement.Flow.Proto = counters.TCP
		s.start()
		s.traffic(time.Second, 10, 1)
		s.finish()
		if iv := s.last(); iv.LossBasis.Value != report.PayloadBytes || s.responder.Stats().Sessions != 0 {
			t.Errorf("%+v, %+v", iv, s.responder.Stats())
		}
	})
}
