package dataplane

import (
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/flowpm/flowpm/counters"
)

const (
	// overMTUSizeClass is the least whose datagrams Ethernet does not carry whole.
	overMTUSizeClass = 12
	// trialIntervals is for how many busy ones eBPF counts beside nftables to no gain.
	trialIntervals = 10
)

// handover counts with nftables until the flow shows a need for eBPF. It then counts with
// both, and moves over at an FM that froze both, so that no packet is missed or repeated.
type handover struct {
	counters.Counter
	chooser *Chooser
	point   counters.Point
	// tried has the needs that have had their trial, and trial is the one under way.
	tried []need
	trial *trial
	// moved is set once Counter is eBPF's, whose totals then lack those of carried.
	moved   bool
	carried counters.Reading
	// retiring waits for nftables' counter to close.
	retiring sync.WaitGroup
}

// trial is a counter of eBPF's, which opens in the background since that may take long.
type trial struct {
	need   need
	ready  chan counters.Counter // gets nil after a failure
	shadow counters.Counter
	// nft and bpf are the readings at the previous FM, if paired says that it froze both.
	nft, bpf counters.Reading
	paired   bool
	// agreed counts the busy intervals in which eBPF gained nothing.
	cuts, agreed int
}

func needShownBy(r *counters.Reading) need {
	switch {
	case r.Caveats&counters.Bypass != 0 || r.Obstacle != 0:
		return forDiverted
	case r.Caveats&counters.Fragments != 0:
		return forFragments
	case r.Caveats&counters.Aggregates != 0 || r.SizeClass >= overMTUSizeClass:
		return forAggregates
	}
	return noNeed
}

// Cut implements counters.Counter.
func (h *handover) Cut() (counters.Reading, error) {
	r, err := h.Counter.Cut()
	switch {
	case err != nil:
		return r, err
	case h.moved:
		return h.continued(r), nil
	case h.trial != nil:
		return h.compare(r), nil
	}
	if need := needShownBy(&r); need != noNeed && !slices.Contains(h.tried, need) {
		h.begin(need)
	}
	return r, nil
}

func (h *handover) begin(need need) {
	t := &trial{need: need, ready: make(chan counters.Counter, 1)}
	h.tried, h.trial = append(h.tried, need), t
	host := h.chooser.host.get()
	if host == nil {
		t.ready <- nil
		return
	}
	go func() {
		var shadow counters.Counter
		_ = host.Within(func() (err error) { // without eBPF, the results say what is missing
			shadow, err = outsideIPsec(h.chooser, h.point.Flow, func(l *lazyPlane) (counters.Counter, error) { return l.count(h.point) })
			return err
		})
		t.ready <- shadow
	}()
}

// compare takes nftables' reading, and returns the one to use.
func (h *handover) compare(nft counters.Reading) counters.Reading {
	t := h.trial
	if t.shadow == nil {
		select {
		case t.shadow = <-t.ready:
		default:
			return nft
		}
	}
	if t.shadow == nil {
		h.trial = nil
		return nft
	}
	bpf, err := t.shadow.Cut()
	// The first reading may be from before the counter's first FM.
	t.cuts++
	frozen := err == nil && t.cuts > 1 && nft.Boundary == counters.AtFM && bpf.Boundary == counters.AtFM && bpf.Caveats&counters.Bypass == 0
	if frozen && t.paired && t.gains(&nft, &bpf) {
		h.moveOver()
		return h.continued(bpf)
	}
	t.nft, t.bpf, t.paired = nft, bpf, frozen
	if err != nil || t.agreed >= trialIntervals {
		_ = h.endTrial() // the counter is of no more use either way
	}
	return nft
}

// gains reports whether eBPF has counted the latest interval better.
func (t *trial) gains(nft, bpf *counters.Reading) bool {
	packets := bpf.Packets - t.bpf.Packets
	if packets == 0 {
		return false
	}
	spoiled := nft.Caveats&(counters.Bypass|counters.Fragments) != 0 || nft.Obstacle != 0 && bpf.Obstacle == 0
	merged := packets > nft.Packets-t.nft.Packets && bpf.PayloadBytes-t.bpf.PayloadBytes == nft.PayloadBytes-t.nft.PayloadBytes
	if !spoiled && !merged {
		t.agreed++
	}
	return spoiled || merged
}

// moveOver takes effect from the FM before the latest.
func (h *handover) moveOver() {
	t, old := h.trial, h.Counter
	h.carried.Counts = t.nft.Sub(t.bpf.Counts)
	h.carried.EmptyPackets, h.carried.OtherClasses = -t.bpf.EmptyPackets, t.nft.OtherClasses-t.bpf.OtherClasses
	h.Counter, h.trial, h.moved = t.shadow, nil, true
	h.chooser.once(slog.LevelInfo, "using eBPF for "+string(t.need))
	h.retiring.Go(func() { _ = old.Close() }) // a rule that is left goes with the process
}

func (h *handover) continued(r counters.Reading) counters.Reading {
	r.Counts = r.Add(h.carried.Counts)
	r.EmptyPackets += h.carried.EmptyPackets
	r.OtherClasses += h.carried.OtherClasses
	return r
}

// Peek implements counters.Counter.
func (h *handover) Peek() (counters.Counts, error) {
	counts, err := h.Counter.Peek()
	return counts.Add(h.carried.Counts), err
}

func (h *handover) endTrial() error {
	t := h.trial
	h.trial = nil
	if t == nil {
		return nil
	}
	if t.shadow == nil {
		t.shadow = <-t.ready
	}
	if t.shadow == nil {
		return nil
	}
	return t.shadow.Close()
}

// Close implements counters.Counter.
func (h *handover) Close() error {
	h.retiring.Wait()
	return errors.Join(h.endTrial(), h.Counter.Close())
}
