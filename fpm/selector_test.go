package fpm

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
)

func extendedFlows() []counters.Flow {
	list, _ := counters.NewPorts(counters.PortRange{First: 5060, Last: 5060}, counters.PortRange{First: 10000, Last: 20000})
	return []counters.Flow{
		{Proto: counters.UDP, DstPorts: list, SrcPort: 7},
		{Proto: counters.UDP, DstPort: 2152, DSCP: 46, ByDSCP: true},
		{Proto: counters.TCP, Dst: netip.MustParsePrefix("10.2.0.0/16")},
		{AnyProto: true},
	}
}

func TestBothEndsCountTheSameExtendedFlow(t *testing.T) {
	for _, flow := range extendedFlows() {
		bothWays(t, func(s *scenario) {
			s.measurement.Flow = flow
			s.start()
			want := s.measurement.withDefaults(s.near.addr).Flow
			if near, far := s.counted(s.near), s.counted(s.far); near != want || far != want {
				s.t.Errorf("the ends count %s and %s, want %s", near, far, want)
			}
			s.finish()
		})
	}
}

// plainMeter hides that a meter is an ExtendedMeter.
type plainMeter struct{ counters.Meter }

// predateSelectors makes the Responder one that knows no BySelector, and says so by its silence.
func predateSelectors(p *simPacket) []time.Duration {
	var packet wire.Packet
	if packet.Parse(p.payload) == nil {
		packet.Answer.Selectors = false
		if packet.Flow.Type == wire.BySelector {
			packet.Flow.Type++
		}
		p.payload = packet.Append(nil)
	}
	return once
}

func TestWhatCannotCountAnExtendedFlowRefusesIt(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*scenario)
		want   error
		text   string
	}{
		"an older Responder":    {func(s *scenario) { s.fault = predateSelectors }, ErrRefused, "upgrade it"},
		"a draft-only one":      {func(s *scenario) { s.fault = draftPeers["lenient"] }, ErrUnsupported, "run fpm-responder there"},
		"the Responder's meter": {func(s *scenario) { s.config.Meter = plainMeter{s.far} }, ErrRefused, "cannot count"},
		"the Initiator's meter": {func(s *scenario) { s.initiator.Meter = plainMeter{s.near} }, errPlainMeter, ""},
	} {
		for _, flow := range extendedFlows() {
			simulate(t, func(s *scenario) {
				s.measurement.Flow, s.measurement.Timeout = flow, 5*time.Second
				c.change(s)
				s.serve()
				s.measure()
				err := <-s.done
				if !errors.Is(err, c.want) || !strings.Contains(err.Error(), c.text) || len(s.intervals) > 0 {
					t.Errorf("%s, %s: %v", name, flow, err)
				}
			})
		}
	}
}
