package fpm

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

func prefixes(list string) (parsed []netip.Prefix) {
	for text := range strings.FieldsSeq(list) {
		parsed = append(parsed, netip.MustParsePrefix(text))
	}
	return parsed
}

func TestWhoMayAskAboutWhat(t *testing.T) {
	const requester, responder, subscriber, server = "192.0.2.1/32 ", "198.51.100.1/32 ", "10.1.0.9/32 ", "10.2.0.9/32 "
	allow := func(sources, listed string) []Allowance { return []Allowance{{prefixes(sources), prefixes(listed)}} }
	for name, c := range map[string]struct {
		keyed   bool
		allow   []Allowance
		ends    string
		granted bool
	}{
		"own flow":                {false, nil, requester + server, true},
		"another's":               {false, nil, subscriber + responder, false},
		"another's, with a key":   {true, nil, subscriber + server, true},
		"listed":                  {false, allow("192.0.2.0/24", "10.0.0.0/8"), subscriber + server, true},
		"one end unlisted":        {true, allow("192.0.2.0/24", "10.1.0.0/16"), subscriber + server, false},
		"listed, to the host":     {true, allow("192.0.2.0/24", "10.1.0.0/16"), subscriber + responder, true},
		"between the two hosts":   {true, allow("192.0.2.0/24", ""), requester + responder, true},
		"within the host":         {true, allow("192.0.2.0/24", ""), responder + responder, false},
		"own flow, source denied": {true, allow("203.0.113.0/24", "0.0.0.0/0"), requester + responder, false},
	} {
		simulate(t, func(s *scenario) {
			s.config.Allow = c.allow
			if c.keyed {
				s.initiator.Keys, s.config.Keys = s.keyring(oldKey), s.keyring(oldKey)
			}
			ends := prefixes(c.ends)
			s.measurement.Flow.Src, s.measurement.Flow.Dst, s.measurement.Count = ends[0], ends[1], 1
			s.serve()
			s.measure()
			if err := <-s.done; c.granted && err != nil || !c.granted && !errors.Is(err, ErrRefused) {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

func TestANewPolicyEndsOnlyWhatItForbids(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.start()
		for _, step := range []struct {
			sources string
			want    report.Status
		}{{"192.0.2.0/24", report.Idle}, {"203.0.113.0/24", report.Down}, {"0.0.0.0/0", report.Idle}} {
			if err := s.responder.SetPolicy(Policy{Allow: []Allowance{{Sources: prefixes(step.sources)}}}); err != nil {
				t.Fatal(err)
			}
			time.Sleep(5 * time.Second)
			s.locked(func() {
				if s.last().Status != step.want {
					t.Errorf("allowing %s: %+v", step.sources, s.last())
				}
			})
		}
		s.finish()
		if got := s.responder.Stats().Activated; got != 2 {
			t.Errorf("%d activations", got)
		}
	})
}
