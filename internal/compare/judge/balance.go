package judge

import (
	"math"
	"time"

	"github.com/flowpm/flowpm/report"
)

// creditLife is the least time for which loss can still be paid back. It outlasts
// any queue that a cut can pass by.
const creditLife = 5 * time.Second

// Balance tells packets that crossed a cut from a surplus. Those that fall behind a cut
// are lost first and found later, and those that overtake it are found first. The zero
// value has seen no interval.
type Balance struct {
	// credit is recent loss, in the present and the previous creditLife.
	credit    [2]int64
	creditAge time.Duration
	// debt is what has arrived beyond what left, and no loss has cancelled yet.
	debt int64
	// writtenOff is the debt of recent intervals that were given up as a surplus, in the
	// same two spans as credit. It may have been bursts that overtook one cut after another.
	writtenOff [2]int64
	// inPayload says that the amounts are payload bytes, not packets.
	inPayload bool
	// payloadPerPacket is the latest mean that was known, in bytes.
	payloadPerPacket float64
	// lateOtherClasses is how many packets of other classes were missing in the interval before.
	lateOtherClasses int64
	// suspect says that the interval before had more than reordering explains.
	suspect bool
	// busyStart says that packets may have been under way at the first cut.
	busyStart bool
}

// NewBalance is for a flow that had traffic as its first interval began.
func NewBalance(busy bool) Balance { return Balance{busyStart: busy} }

type standing uint8

const (
	balanced standing = iota
	// undecided: the next interval may yet cancel the surplus.
	undecided
	lasting
	// repaying: the interval lacks packets that an earlier surplus may have had.
	repaying
)

// enter takes an interval. If it is undecided, it is not entered.
func (b *Balance) enter(t report.Traffic, skew time.Duration) standing {
	next := *b
	next.adoptUnits(t)
	tally := basis(t)
	crossing := within(tally.Sent, t.Duration, skew)
	if next.busyStart {
		next.credit[0], next.busyStart = crossing, false
	}
	lost := missing(tally)
	if lost > 0 && next.writtenOff != [2]int64{} {
		cancel(&next.writtenOff, lost)
		next.suspect = false
		next.age(t.Duration)
		*b = next
		return repaying
	}
	if tally == (report.Tally{}) {
		next.writtenOff = [2]int64{} // nothing was under way at the cut before
	}
	next.post(lost)
	switch {
	case lost >= 0 || next.debt <= crossing:
		next.debt, next.suspect = min(next.debt, crossing), false
		next.age(t.Duration)
		*b = next
		return balanced
	case !b.suspect:
		b.suspect = true
		return undecided
	}
	next.age(t.Duration)
	next.writtenOff[0] += next.debt
	next.credit, next.debt, next.lateOtherClasses = [2]int64{}, 0, 0
	*b = next
	return lasting
}

// adoptUnits converts the amounts when a flow's basis changes, so that packets which were
// under way at that cut are no surplus after it.
func (b *Balance) adoptUnits(t report.Traffic) {
	b.notePacketSize(t)
	if b.inPayload != t.Packets.Known {
		return
	}
	b.inPayload = !t.Packets.Known
	rate := b.payloadPerPacket
	if !b.inPayload && rate > 0 {
		rate = 1 / rate
	}
	for _, amount := range [...]*int64{&b.credit[0], &b.credit[1], &b.writtenOff[0], &b.writtenOff[1], &b.debt} {
		*amount = int64(math.Round(float64(*amount) * rate))
	}
}

// notePacketSize prefers the size of the missing packets, since theirs is what gets converted.
func (b *Balance) notePacketSize(t report.Traffic) {
	packets, payload := t.Packets.Value, t.PayloadBytes.Value
	switch {
	case !t.Packets.Known || !t.PayloadBytes.Known:
	case missing(packets) > 0 && missing(payload) > 0:
		b.payloadPerPacket = float64(missing(payload)) / float64(missing(packets))
	case packets.Received > 0:
		b.payloadPerPacket = float64(payload.Received) / float64(packets.Received)
	}
}

// allowForOtherClasses takes packets that fell behind the previous cut out of what
// other classes have gained, so that they do not pass for the flow's own, re-marked.
func (b *Balance) allowForOtherClasses(others *report.Tally) {
	late := b.lateOtherClasses
	b.lateOtherClasses = max(missing(*others), 0)
	others.Received -= min(late, max(-missing(*others), 0))
}

func (b *Balance) post(lost int64) {
	if lost >= 0 {
		repaid := min(lost, b.debt)
		b.debt -= repaid
		b.credit[0] += lost - repaid
		return
	}
	b.debt += cancel(&b.credit, -lost)
}

// cancel takes an amount out of an account, oldest first, and returns what is left over.
func cancel(account *[2]int64, amount int64) (rest int64) {
	for i := len(account) - 1; i >= 0; i-- {
		cancelled := min(amount, account[i])
		account[i] -= cancelled
		amount -= cancelled
	}
	return amount
}

func (b *Balance) age(by time.Duration) {
	b.creditAge += by
	if b.creditAge >= creditLife {
		b.credit, b.writtenOff, b.creditAge = [2]int64{0, b.credit[0]}, [2]int64{0, b.writtenOff[0]}, 0
	}
}
