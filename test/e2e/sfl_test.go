package e2e

import (
	"cmp"
	"context"
	"math"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const (
	sflPeriod = 500 * time.Millisecond
	sflRate   = 470 // packets a second, out of step with the link's faults
)

var dropAndReorder = lab.Faults{DropEvery: 100, ReorderEvery: 7, ReorderBy: 15 * time.Millisecond}

// lspRun is an LSP over a link that drops and reorders, with the truth about it.
type lspRun struct {
	lab.LSP
	rig     *markRig
	link    *lab.Link
	ledger  *lab.BatchLedger
	sink    *lab.LSPSink
	ingress *labtest.Process
	stop    func()
}

func (r *markRig) lsp(link *lab.Link, lsp lab.LSP) *lspRun {
	r.t.Helper()
	lsp.Name, lsp.From, lsp.Period = "from-"+link.A.Host.Name, link.A, cmp.Or(lsp.Period, sflPeriod)
	lsp.Synonyms = cmp.Or(lsp.Synonyms, 2001)
	r.check(link.A.SetOffloads(false, lab.TxChecksums)) // so that the sink checks a tunnel's
	link.Forward.Set(dropAndReorder, lab.Business)
	sink, err := lsp.Sink()
	r.check(err)
	return &lspRun{LSP: lsp, rig: r, link: link, ledger: lab.NewBatchLedger(lsp, link), sink: sink}
}

// measure starts the traffic, and then the ingress with more keys if any.
func (l *lspRun) measure(keys ...string) {
	l.rig.t.Helper()
	l.stop = labtest.KeepSending(l.rig.t, func(ctx context.Context) error { return l.Send(ctx, math.MaxInt16, sflRate) })
	l.ingress = l.rig.daemon(l.From.Host, "fpm-initiator serve", trusted+l.IngressSection(keys...))
}

// wantExact waits for some loss, and demands the truth and unharmed traffic.
func (l *lspRun) wantExact() {
	l.rig.t.Helper()
	l.ingress.WaitLossyBatches(0, 4)
	l.wantUnharmed()
	labtest.WantExactBatches(l.rig.t, l.ledger, l.ingress.Intervals())
}

// wantUnharmed ends the traffic. All that the link delivered must have its own label again.
func (l *lspRun) wantUnharmed() {
	t := l.rig.t
	t.Helper()
	l.stop()
	l.rig.check(l.link.Drain())
	delivered := l.link.Forward.Truth(lab.Business).Delivered.Packets
	labtest.Eventually(t, "the sink to have every packet", func() bool {
		intact, changed := l.sink.Counts()
		return intact+changed >= delivered
	})
	if intact, changed := l.sink.Counts(); intact != delivered || changed != 0 {
		t.Errorf("of %d packets, %d arrived intact and %d changed", delivered, intact, changed)
	}
}

func TestSFLLossIsExact(t *testing.T) {
	t.Parallel()
	for name, lsp := range map[string]lab.LSP{
		"Ethernet":       {},
		"EthernetInBand": {InBand: true},
		"UDP6":           {Tunnel: lab.IPv6},
		"UDP4InBand":     {Tunnel: lab.IPv4, InBand: true},
	} {
		t.Run(name, func(t *testing.T) {
			forPlanes(t, lab.Faulty, func(t *testing.T, r *markRig) {
				l := r.lsp(r.Link, lsp)
				r.agent(r.B, l.EgressSection())
				l.measure()
				l.wantExact()
				inBand, inUDP := r.Link.Reverse.Truth(lab.Channel).Offered.Packets, r.Link.Reverse.Truth(lab.Business).Offered.Packets
				if (inBand > 0) != lsp.InBand || (inUDP > 0) == lsp.InBand {
					t.Errorf("%d responses came in-band and %d in UDP", inBand, inUDP)
				}
			})
		})
	}
}

// The tunnels end at one interface of the egress, where only their labels tell them apart.
func TestSFLMeasuresTwoIngressesApart(t *testing.T) {
	forPlanes(t, lab.Star(2, 1), func(_ *testing.T, r *markRig) {
		first := r.lsp(r.Inbound[0], lab.LSP{To: r.B.Ports[0], Tunnel: lab.IPv4})
		second := r.lsp(r.Inbound[1], lab.LSP{To: r.B.Ports[0], Tunnel: lab.IPv6, Synonyms: 3001})
		second.link.Forward.Set(lab.Faults{DropEvery: 30, Delay: 5 * time.Millisecond, Jitter: 5 * time.Millisecond}, lab.Business)
		r.agent(r.B, first.EgressSection(), second.EgressSection())
		first.measure()
		second.measure()
		first.wantExact()
		second.wantExact()
	})
}

func TestSFLUsesSynonymsOnlyWhileTheEgressAnswers(t *testing.T) {
	forPlanes(t, lab.Faulty, func(t *testing.T, r *markRig) {
		l := r.lsp(r.Link, lab.LSP{})
		egress := r.agent(r.B, l.EgressSection())
		l.measure()
		l.ingress.WaitLossyBatches(0, 1)
		egress.Kill()
		// Nothing swaps back now, so an intact packet is one that left with its own label.
		before, _ := l.sink.Counts()
		l.ingress.WaitUntil("the traffic to have its own label", func() bool {
			intact, _ := l.sink.Counts()
			return intact > before+sflRate/2
		})
		skip := len(l.ingress.Intervals())
		r.agent(r.B, l.EgressSection())
		l.ingress.WaitLossyBatches(skip, 2)
		l.stop()
		r.check(r.Link.Drain())
		labtest.WantExactBatches(t, l.ledger, l.ingress.Intervals())
	})
}

func TestSFLAnswersOnlyAllowedAddresses(t *testing.T) {
	r := newMarkRig(t, lab.Faulty, "nft")
	l := r.lsp(r.Link, lab.LSP{})
	r.agent(r.B, l.EgressSection())
	other := netip.AddrFrom4([4]byte{198, 18, 1, 77})
	r.check(l.From.AddAddr(other))
	l.ReturnTo = other
	var synonyms atomic.Int64
	r.Link.Forward.Observe(func(p lab.Passage) {
		if p.Class == lab.Business && p.MPLS.Label(0) != lab.ServiceLabel {
			synonyms.Add(1)
		}
	})
	l.measure()
	for _, i := range l.ingress.WaitIntervals(3) {
		labtest.WantNoFigure(t, i)
		if i.Status == report.OK {
			t.Errorf("an unanswered batch is %s", i.Status)
		}
	}
	l.wantUnharmed()
	queries := r.Link.Forward.Truth(lab.Channel).Delivered.Packets
	responses := r.Link.Reverse.Truth(lab.Channel).Offered.Plus(r.Link.Reverse.Truth(lab.Business).Offered).Packets
	if queries == 0 || responses != 0 || synonyms.Load() != 0 {
		t.Errorf("%d queries had %d responses, and %d packets had a synonym", queries, responses, synonyms.Load())
	}
}
