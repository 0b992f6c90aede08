package mark

import (
	"math/rand/v2"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

// tally turns one tap's banks into totals block by block, and knows which
// blocks must not be measured.
type tally struct {
	id TapID
	// These three hold each bank's counts as last read.
	latest          [Banks]counters.Counts
	unmarked, empty [Banks]uint64
	// These are as last read, too; the arrays are by colour.
	fragments, strays, premarked uint64
	ipOptions, offColour         [2]uint64

	total     counters.Counts
	report    ipfpm.Block
	timestamp time.Time
	// weight is how many packets timestamp is the mean of; 0 if it is one packet's.
	weight uint64
	// severalTimed is set in a sum of tallies if more than one had a timestamp.
	severalTimed bool

	// Blocks up to voidThrough that have yet to be reported are void.
	voidThrough block
	voidReason  ipfpm.VoidReason
	// bypassCause is that of the latest VoidBypass.
	bypassCause counters.Obstacle
}

// restart tells the MCP to take a new baseline, and voids blocks up to through.
func (t *tally) restart(through block, reason ipfpm.VoidReason) {
	t.report.Epoch = rand.Uint64() | 1
	t.voidThrough, t.voidReason = through, reason
}

func (t *tally) void(through block, reason ipfpm.VoidReason) {
	if through > t.voidThrough {
		t.voidThrough, t.voidReason = through, reason
	}
}

// judge voids what a reading of a colour casts doubt on. It comes before take. What the
// reading shows may have happened in any block up to opened, except that packets of the
// wrong colour came no later than in rested. More of those may go unseen into the next.
func (t *tally) judge(c Colour, r *Reading, opened, rested block) {
	if r.Fragments != t.fragments { // they lose the IPv4 flag, and so stray too
		t.void(opened, ipfpm.VoidFragments)
	}
	if r.Strays != t.strays {
		t.void(opened, ipfpm.VoidStrays)
	}
	if r.Bypass {
		t.void(opened, ipfpm.VoidBypass)
		t.bypassCause = r.Obstacle
	}
	if r.OffColour != t.offColour[c] {
		t.void(rested+1, ipfpm.VoidStrays)
	}
}

// take adds what a bank has gained to the totals.
func (t *tally) take(bank int, r *Reading) {
	t.total = t.total.Add(r.Sub(t.latest[bank]))
	t.latest[bank], t.timestamp, t.weight = r.Counts, r.Timestamp, 0
	if a := r.Arrivals; a != nil {
		t.timestamp, t.weight = a.Mean, a.Packets
	}
	t.report.Unmarked += r.Unmarked - t.unmarked[bank]
	empty := t.report.EmptyPackets + r.EmptyPackets - t.empty[bank]
	t.unmarked[bank], t.empty[bank] = r.Unmarked, r.EmptyPackets
	t.report.Detail, t.report.Tunnel = r.Detail, r.Tunnel
	t.report.EmptyPackets = empty

	c := bank & 1
	if r.IPOptions != t.ipOptions[c] {
		t.report.IPOptions++
	}
	t.fragments, t.strays, t.ipOptions[c], t.offColour[c] = r.Fragments, r.Strays, r.IPOptions, r.OffColour
	t.report.Aggregates, t.report.SizeClass = t.report.Aggregates || r.Aggregates, r.SizeClass
}

// conclude decides whether the blocks since the one reported last can be measured.
func (t *tally) conclude(reported block) {
	if t.voidThrough > reported {
		t.report.Voids++
		t.report.VoidReason, t.timestamp = t.voidReason, time.Time{}
		if t.voidReason == ipfpm.VoidBypass {
			t.report.Obstacle = t.bypassCause
		}
	}
}
