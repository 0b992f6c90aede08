package sfl

import (
	"maps"
	"time"

	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/report"
)

var terms = judge.Terms{
	Sender: "the ingress", Receiver: "the egress",
	Idle:    "no packet left with the label: check label, lsp, encapsulation and traffic_class",
	Surplus: "more arrived than was sent: packets were duplicated or over half a period late, or another ingress uses these synonyms",
}

// ledger turns running totals into each batch's loss. Records must add up, so after
// an unanswered batch none has counts until that batch's labels are answered again.
type ledger struct {
	// epoch is the egress's, or zero if it tells none.
	epoch uint64
	// For each synonym, previous is its last turn in a closed batch, counted the last
	// that was answered, and booked the last that a record covers.
	previous, counted, booked map[Label]*turn
	// unbooked is the length of the batches since the last record that had a verdict.
	unbooked time.Duration
	misses   int
	judge    judge.Judge
}

func newLedger(baseline []*turn) ledger {
	turns := make(map[Label]*turn)
	for _, t := range baseline {
		turns[t.label] = t
	}
	return ledger{epoch: baseline[0].egress().Epoch, previous: turns, counted: maps.Clone(turns), booked: maps.Clone(turns)}
}

// restartedIn reports whether a batch's answers do not continue the earlier ones.
func (l *ledger) restartedIn(b *batch) bool {
	for _, t := range b.turns {
		earlier := l.counted[t.label]
		for _, unit := range []question{askPackets, askOctets} {
			if t.answers[unit] == nil {
				continue
			}
			if _, received := t.since(earlier, unit); received < 0 || t.answers[unit].egress.Epoch != earlier.answers[unit].egress.Epoch {
				return true
			}
		}
	}
	return false
}

// settle gives iv its status and counts. It reports false if the batch was not answered.
func (l *ledger) settle(b *batch, iv *report.Interval) bool {
	l.unbooked += b.ended.Sub(b.began)
	answered := true
	for _, t := range b.turns {
		l.previous[t.label] = t
		if t.counted() {
			l.counted[t.label] = t
		} else {
			answered = false
		}
	}
	switch {
	case !answered:
		l.misses++
	case !maps.Equal(l.previous, l.counted):
		iv.Status, iv.Carried = report.Incomplete, true
		iv.Reason = report.Some("this batch will be counted along with an earlier one that went unanswered")
	default:
		l.book(b.turns[0].wants, iv)
		l.booked, l.unbooked, l.misses = maps.Clone(l.counted), 0, 0
	}
	return answered
}

func (l *ledger) book(units [questionCount]bool, iv *report.Interval) {
	iv.Status = report.Incomplete
	for label, t := range l.counted {
		if flaw := t.flawSince(l.booked[label]); flaw != "" {
			iv.Reason = report.Some(flaw)
			return
		}
	}
	basis := askPackets
	if !units[askPackets] {
		basis = askOctets
	}
	tally, surplus := l.sum(basis)
	if surplus { // one synonym's loss must not hide another's surplus
		iv.Status, iv.Reason = report.Surplus, report.Some(terms.Surplus)
		return
	}
	// The queries take the LSP to the egress's counters, so it can see the flow.
	counts := judge.Counts{Traffic: report.Traffic{Duration: l.unbooked}, Sender: judge.End{Seen: true}, Receiver: judge.End{Seen: true}}
	if basis == askOctets {
		counts.PayloadBytes = report.Some(tally)
	} else {
		counts.Packets = report.Some(tally)
	}
	if units[askPackets] && units[askOctets] {
		octets, surplus := l.sum(askOctets)
		if surplus || tally.Sent == tally.Received && octets.Sent != octets.Received {
			iv.Reason = report.Some("octets are left out: packets changed size on the way, as when Ethernet pads them")
		} else {
			counts.Bytes = report.Some(octets)
		}
	}
	v := l.judge.Blocks(counts, &terms)
	iv.Status, iv.Loss = v.Status, v.Traffic.Loss()
	if v.Reason != "" {
		iv.Reason = report.Some(v.Reason)
	}
}

// sum adds up what is not yet booked, and reports whether any one synonym has a surplus.
func (l *ledger) sum(unit question) (tally report.Tally, surplus bool) {
	for label, t := range l.counted {
		sent, received := t.since(l.booked[label], unit)
		tally.Sent += sent
		tally.Received += received
		surplus = surplus || received > sent
	}
	return tally, surplus
}
