package dataplane

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
)

// fakePlane is its own counter, so that a test can tell which plane was chosen.
type fakePlane struct {
	counters.Counter
	markRefusal   error
	name          string
	refusal       error
	opens, closes int
}

func (p *fakePlane) open() (Plane, error)                          { p.opens++; return p, p.refusal }
func (p *fakePlane) Open(counters.Point) (counters.Counter, error) { return p, nil }
func (p *fakePlane) Close() error                                  { p.closes++; return nil }
func (p *fakePlane) String() string                                { return p.name }

func (p *fakePlane) OpenGroup() (mark.Group, error) { return fakeGroup{}, p.markRefusal }

type fakeGroup struct{ mark.Group }

func (fakeGroup) Close() error { return nil }

func TestAutoFallsBackIfOnlyMarkingIsRefused(t *testing.T) {
	nft, bpf := &fakePlane{name: "nft"}, &fakePlane{name: "bpf", markRefusal: errors.ErrUnsupported}
	host := Host{OpenNFT: nft.open, OpenBPF: bpf.open, IPsec: func(counters.Flow) (Protection, error) { return Clear, nil }}
	chooser, tcp := New(Auto, host, slog.New(slog.DiscardHandler)), counters.Flow{Proto: counters.TCP}
	if marker, err := chooser.Marker(mark.Flow{Selector: tcp}); marker != nft {
		t.Errorf("marking with %v, %v", marker, err)
	}
	if counter, err := chooser.Open(counters.Point{Flow: tcp}); counter != bpf {
		t.Errorf("counting with %v, %v", counter, err)
	}
}

func TestChoice(t *testing.T) {
	udp, tcp := mark.Flow{Selector: counters.Flow{Proto: counters.UDP}}, mark.Flow{Selector: counters.Flow{Proto: counters.TCP}}
	average, option := mark.Flow{Delay: mark.Average}, mark.Flow{LossBit: mark.IPv6Option}
	denied := fmt.Errorf("no CAP_BPF: %w", os.ErrPermission)
	for name, c := range map[string]struct {
		mode    Mode
		flow    mark.Flow
		refusal error
		ipsec   Protection
		// want is a plane's name, or part of the error.
		want, logged string
	}{
		"UDP":              {flow: udp, want: "nft"},
		"TCP":              {mode: Auto, flow: tcp, want: "bpf", logged: "using eBPF for TCP"},
		"TCP denied":       {flow: tcp, refusal: denied, want: "nft", logged: "no CAP_BPF"},
		"TCP in IPsec":     {flow: tcp, ipsec: Encrypted, want: "nft", logged: "inside IPsec"},
		"TCP on nft":       {mode: NFT, flow: tcp, want: "nft"},
		"average":          {flow: average, want: "bpf", logged: "delay average"},
		"average in IPsec": {flow: average, ipsec: Encrypted, want: "needs eBPF, but an IPsec policy"},
		"average on nft":   {mode: NFT, flow: average, want: `delay = "average" needs eBPF`},
		"option":           {flow: option, want: "bpf", logged: "ipv6-option"},
		"option denied":    {flow: option, refusal: denied, want: `"ipv6-option" needs eBPF: no CAP_BPF`},
		"forced":           {mode: BPF, flow: udp, want: "bpf"},
		"forced denied":    {mode: BPF, flow: udp, refusal: denied, want: "no CAP_BPF"},
		"forced in IPsec":  {mode: BPF, flow: udp, ipsec: Encrypted, want: "bpf", logged: "WARN"},
	} {
		t.Run(name, func(t *testing.T) {
			nft, bpf, log := &fakePlane{name: "nft"}, &fakePlane{name: "bpf", refusal: c.refusal}, new(strings.Builder)
			host := Host{OpenNFT: nft.open, OpenBPF: bpf.open, IPsec: func(counters.Flow) (Protection, error) { return c.ipsec, nil }}
			chooser := New(c.mode, host, slog.New(slog.NewTextHandler(log, nil)))
			expect := func(got any, err error) {
				t.Helper()
				if h, ok := got.(*handover); ok {
					got = h.Counter
				}
				if err == nil && fmt.Sprint(got) != c.want || err != nil && (len(c.want) == len("nft") || !strings.Contains(err.Error(), c.want)) {
					t.Errorf("got %v, %v; want %s", got, err, c.want)
				}
			}
			for range 2 {
				expect(chooser.Marker(c.flow))
				if c.flow.Selector.Proto != 0 {
					expect(chooser.Open(counters.Point{Flow: c.flow.Selector}))
				}
			}
			if strings.Count(log.String(), "\n") != min(len(c.logged), 1) || !strings.Contains(log.String(), c.logged) {
				t.Errorf("logged %q; want %q once", log, c.logged)
			}
			if err := chooser.Close(); err != nil || !errors.Is(chooser.Ready(), os.ErrClosed) {
				t.Errorf("closing: %v, then %v", err, chooser.Ready())
			}
			for _, p := range []*fakePlane{nft, bpf} {
				if used := p.name == c.want; p.opens > 1 || p.refusal == nil && (p.opens == 1) != used || (p.closes == 1) != used {
					t.Errorf("%s was opened %d times and closed %d", p, p.opens, p.closes)
				}
			}
		})
	}
}
