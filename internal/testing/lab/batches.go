package lab

import (
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Crossing is one labelled packet's way over a link.
type Crossing struct {
	// Label is the lowest.
	Label uint32
	// Octets are those below the labels.
	Octets  int
	Dropped bool
	// The packet passed the ingress's data plane between Sent, which only LSP.Send gives, and In.
	Sent, In time.Time
	// With a capture, it passed the egress's between Captured and Delivered.
	Captured, Delivered time.Time
}

// Run is packets that entered a link one after another on one label.
type Run []Crossing

// Label is that of all its packets.
func (r Run) Label() uint32 { return r[0].Label }

// BatchLedger is the truth about the labelled packets of one ingress.
type BatchLedger struct {
	lsp LSP

	mu        sync.Mutex
	crossings []Crossing
	// before and after see frames on either side of the egress's data plane.
	before, after *ring
	err           error
}

// NewBatchLedger takes over the Observe of the link's forward lane.
func NewBatchLedger(lsp LSP, link *Link) *BatchLedger {
	l := &BatchLedger{lsp: lsp}
	link.Forward.Observe(l.enter)
	return l
}

// Capture has each packet on Ethernet timed at the link's far port too. Call it before any flows.
func (l *BatchLedger) Capture(at *Port) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return at.Host.Do(func() error {
		before, err := openRing(at.Name, unix.ETH_P_ALL)
		if err != nil {
			return err
		}
		after, err := openRing(at.Name, unix.ETH_P_MPLS_UC)
		if err != nil {
			return errors.Join(err, before.close())
		}
		l.before, l.after = before, after
		// The lane reads them, so they close after it does.
		at.Host.lab.closers = slices.Insert(at.Host.lab.closers, 0, before.close, after.close)
		return nil
	})
}

func (l *BatchLedger) enter(p Passage) {
	c := Crossing{Label: p.MPLS.Label(0), Octets: len(p.MPLS.Below), Dropped: p.Dropped(), Sent: p.MPLS.sentAt(), In: p.In}
	if p.Class == Channel || p.MPLS.Stack == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.before != nil && l.err == nil && !c.Dropped {
		_, l.err = nextLabelled(l.after)
		c.Delivered = time.Now().Round(0)
		if l.err == nil {
			c.Captured, l.err = nextLabelled(l.before)
		}
	}
	l.crossings = append(l.crossings, c)
}

// nextLabelled waits for a labelled business packet, and returns the kernel's time of its arrival.
func nextLabelled(r *ring) (arrived time.Time, err error) {
	err = poll("a packet did not pass the egress", func() bool {
		for r.holdsOver(0) {
			var raw []byte
			raw, arrived, _ = r.peek()
			p := parsePacket(raw[vnetHeader:])
			r.release()
			if p.Class == Business && p.MPLS.Stack != nil {
				return true
			}
		}
		return false
	})
	return arrived, err
}

// Runs returns the packets on synonyms in the batches from the one that was
// under way at a time to the one numbered last.
func (l *BatchLedger) Runs(from time.Time, last uint32) (runs []Run, err error) {
	l.mu.Lock()
	all, err := slices.Clone(l.crossings), l.err
	l.mu.Unlock()
	slices.SortStableFunc(all, func(a, b Crossing) int { return a.In.Compare(b.In) })
	// Batch numbers wrap, so they are compared by how far they lie before the last.
	earlier := max(0, int32(last-l.lsp.periodAt(from.Add(time.Millisecond)))) // from may be read from another clock
	for _, c := range all {
		switch {
		case c.Label == ServiceLabel || last-l.batchOf(c) > uint32(earlier):
		case len(runs) > 0 && runs[len(runs)-1].Label() == c.Label:
			runs[len(runs)-1] = append(runs[len(runs)-1], c)
		default:
			runs = append(runs, Run{c})
		}
	}
	return runs, err
}

// batchOf is the latest batch that could have given the packet its label, so that
// an ingress that is late to change labels does not change the truth.
func (l *BatchLedger) batchOf(c Crossing) uint32 {
	switch n, index := l.lsp.periodAt(c.In), c.Label-l.lsp.Synonyms; {
	case index < 2:
		return n - (n^index)&1
	case l.lsp.DelayBatches == "across":
		return l.lsp.periodAt(c.In.Add(-l.lsp.Period * 4 / 5))
	default:
		return l.lsp.periodAt(c.In.Add(-l.lsp.Period / 10))
	}
}

// TruthOf sums runs. Its bytes are the octets below the labels.
func TruthOf(runs []Run) (t Truth) {
	for _, c := range slices.Concat(runs...) {
		one := Count{Packets: 1, Bytes: int64(c.Octets)}
		t.Offered = t.Offered.Plus(one)
		if c.Dropped {
			t.Dropped = t.Dropped.Plus(one)
		} else {
			t.Delivered = t.Delivered.Plus(one)
		}
	}
	return t
}
