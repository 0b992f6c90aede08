package fpm

import (
	"fmt"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/internal/count/slip"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// Sentences for report.Interval.Reason.
const (
	reasonBaseline  = "the first exchange was answered only now: counting starts here"
	reasonRestarted = "the Responder restarted or lost the session: counting starts anew"
	reasonBackwards = "the peer's counts went backwards: counting starts anew"
	reasonOvertaken = "a later FM packet overtook this one: the next interval covers this one too"
	reasonBunched   = "the Responder sent this FM packet together with the one before: the next interval covers this one too"
	reasonInexact   = "the counters were not cut cleanly at the FM packet: the next interval covers this one too"

	reasonPortsChange = "NAT on the path changes ports or the IP version, so the Responder cannot pick the flow out: " +
		"select it only by its port at the Responder's end (--dport), or measure on one side of the NAT"
	reasonOldResponder = "NAT on the path changes the flow's addresses, and the Responder is too old to follow that: upgrade it"
	noteSharedAddress  = "if other hosts share the address that NAT gives the flow, their packets to the same port are in the counts too; " +
		"and connections that NAT gives another address or port count as lost"
)

var terms = judge.Terms{
	Sender: "the sending end", Receiver: "the receiving end",
	Idle:    "no packet matched at the sending end: " + slip.General,
	Surplus: "more arrived than left: the path duplicates packets, or part of the flow does not pass the sending end",
}

// ledger turns one session's samples into loss, by the draft's sections 7.1 and 8.1.
type ledger struct {
	flow counters.Flow
	// foreignDestination: the flow goes to an address that the Responder may not have.
	foreignDestination bool
	// findings are the Responder's, on NAT and on the flow's address.
	findings wire.Answer

	base    sample
	hasBase bool
	inexact inexactCuts
	judge   judge.Judge
	balance judge.Balance
	// lossy: the latest interval's counts differed. anchored: some interval's agreed,
	// which shows that no queue was growing then.
	lossy, anchored bool
	// firstShortfall is that of the baseline.
	firstShortfall int64
}

func carry(reason string) judge.Verdict {
	return judge.Verdict{Status: report.Incomplete, Reason: reason, Carried: true}
}

// account takes samples in the order that their FMs were sent. After a Carried
// verdict, the next sample covers this one's time too.
func (l *ledger) account(s *sample) judge.Verdict {
	if l.findings.Uncounted {
		l.hasBase = true
		return l.uncounted()
	}
	if s.received.Overtaken {
		return carry(reasonOvertaken)
	}
	if l.hasBase && bunched(&l.base, s) {
		return carry(reasonBunched)
	}
	traffic := difference(&l.base, s)
	if !l.cutServes(s, traffic) {
		return carry(reasonInexact)
	}
	v := judge.Verdict{Status: report.Incomplete, Reason: reasonBaseline}
	if l.hasBase {
		v = l.compare(s, traffic)
	} else {
		l.balance, l.firstShortfall = judge.NewBalance(s.sent.Packets+s.received.Packets > 0), shortfall(s)
	}
	if !v.Carried {
		l.base, l.hasBase, l.inexact = *s, true, inexactCuts{}
		counted := v.Traffic != report.Traffic{}
		l.lossy = counted && judge.Lost(v.Traffic) != 0
		l.anchored = l.anchored || counted && !l.lossy
	}
	return v
}

// cutServes reports whether a sample's counts lie near enough to its FM to end an interval.
func (l *ledger) cutServes(s *sample, traffic report.Traffic) bool {
	if s.boundary() != wire.BoundaryInexact {
		return s.boundary() == wire.BoundaryExact
	}
	causeLasts := s.received.DuplicateFMs != l.base.received.DuplicateFMs || l.base.boundary() == wire.BoundaryInexact
	return !l.inexact.passOver(s, causeLasts, l.hasBase && lossless(traffic))
}

func (l *ledger) uncounted() judge.Verdict {
	if !l.findings.Selectors {
		return judge.Verdict{Status: report.NAT, Reason: reasonOldResponder}
	}
	return judge.Verdict{Status: report.NAT, Reason: reasonPortsChange}
}

// compare judges the interval from the base to s.
func (l *ledger) compare(s *sample, traffic report.Traffic) judge.Verdict {
	packets, bytes := traffic.Packets.Value, traffic.Bytes.Value
	remarked := !s.draft && counters.DSCP(s.received.DSCP) != l.flow.DSCP
	counts := l.counts(s, traffic)
	// The receiving host may rewrite the class itself, after the counters and before the
	// FM's socket. What is missing kept its class if the flow has only ever arrived in that one.
	onlyThisClass := counts.Receiver.Seen && s.receivedDetail.Value.OtherClasses == 0
	classKept := counts.OtherClasses.Known && (lossless(traffic) || onlyThisClass)
	switch {
	case min(packets.Sent, packets.Received, bytes.Sent, bytes.Received) < 0:
		return judge.Verdict{Status: report.Restarted, Reason: reasonBackwards}
	case remarked && l.flow.ByDSCP && !classKept:
		return judge.Verdict{Status: report.Remarked, Reason: l.remarking(s) + ", so the far end cannot recognise the flow: select it by ports"}
	}
	v := l.judge.Cuts(counts, &terms, &l.balance, s.skew())
	if v.Status == report.OK && remarked {
		v.Reason = joinNotes(v.Reason, l.remarking(s))
	}
	if (v.Status == report.OK || v.Status == report.Surplus) && l.findings.SharedAddress {
		v.Reason = joinNotes(v.Reason, noteSharedAddress)
	}
	return v
}

func joinNotes(first, second string) string {
	if first == "" {
		return second
	}
	return first + "; " + second
}

func (l *ledger) remarking(s *sample) string {
	return fmt.Sprintf("the receiving host or the path rewrites DSCP %s to %s", l.flow.DSCP, counters.DSCP(s.received.DSCP))
}

// counts tells the judge what both ends know of the interval from the base to s.
func (l *ledger) counts(s *sample, traffic report.Traffic) judge.Counts {
	from := &l.base
	c := judge.Counts{
		Traffic: traffic, ClassSkew: s.skew(), Translated: l.findings.Translated,
		Sender:     endBetween(&from.sent.Observation, &s.sent.Observation, &from.sentDetail, &s.sentDetail),
		Receiver:   endBetween(&from.received.Observation, &s.received.Observation, &from.receivedDetail, &s.receivedDetail),
		Duplicates: s.received.DuplicateFMs != from.received.DuplicateFMs,
	}
	c.Datagrams = l.flow.Proto == counters.UDP || c.Sender.SizeClass != 0
	// An older Responder says of its place only whether it owns the address.
	if !s.draft && !s.receivedDetail.Known && !l.findings.OwnsFlowAddress && l.foreignDestination {
		c.Receiver.Place = counters.Beside
	}
	sent, received, sentBefore, receivedBefore := &s.sentDetail.Value, &s.receivedDetail.Value, &from.sentDetail.Value, &from.receivedDetail.Value
	if sent.WirePackets && received.WirePackets && sentBefore.WirePackets && receivedBefore.WirePackets {
		c.EmptyPackets = tally(sent.EmptyPackets-sentBefore.EmptyPackets, received.EmptyPackets-receivedBefore.EmptyPackets)
	}
	if sent.CountsOtherClasses && received.CountsOtherClasses {
		c.OtherClasses = tally(sent.OtherClasses-sentBefore.OtherClasses, received.OtherClasses-receivedBefore.OtherClasses)
	}
	return c
}

// endBetween reads what one end saw between two FMs out of its running totals.
func endBetween(from, to *wire.Observation, fromDetail, toDetail *report.Optional[wire.Detail]) judge.End {
	before, now := &fromDetail.Value, &toDetail.Value
	end := judge.End{
		Obstacle: counters.Obstacle(now.Obstacle), Place: counters.Place(now.Place),
		SizeClass: to.SizeClass, WirePackets: now.WirePackets, Seen: to.Packets != 0,
	}
	note := func(caveat counters.Caveats, seen bool) {
		if seen {
			end.Caveats |= caveat
		}
	}
	note(counters.Aggregates, now.Aggregates != before.Aggregates || !toDetail.Known && to.Aggregates)
	note(counters.Tunnel, now.Tunnels != before.Tunnels)
	note(counters.Fragments, to.Fragments != from.Fragments)
	note(counters.IPOptions, to.IPOptions != from.IPOptions)
	note(counters.Bypass, to.Bypass != from.Bypass)
	if to.Bypass != from.Bypass {
		end.Obstacle = counters.Obstacle(now.BypassCause)
	}
	return end
}

func tally(sent, received uint64) report.Optional[report.Tally] {
	return report.Some(report.Tally{Sent: int64(sent), Received: int64(received)})
}

// difference returns what each end counted between two samples.
func difference(from, to *sample) report.Traffic {
	t := report.Traffic{
		Packets:  tally(to.sent.Packets-from.sent.Packets, to.received.Packets-from.received.Packets),
		Bytes:    tally(to.sent.Bytes-from.sent.Bytes, to.received.Bytes-from.received.Bytes),
		Duration: to.cutAt().Sub(from.cutAt()),
	}
	if !to.draft {
		t.PayloadBytes = tally(to.sent.PayloadBytes-from.sent.PayloadBytes, to.received.PayloadBytes-from.received.PayloadBytes)
		return t
	}
	packets, bytes := &t.Packets.Value, &t.Bytes.Value
	packets.Received = unwrap(packets.Received, packets.Sent)
	likely := bytes.Sent
	if packets.Sent > 0 { // more than 2 GB may have been lost
		likely = int64(float64(bytes.Sent) * float64(packets.Received) / float64(packets.Sent))
	}
	bytes.Received = unwrap(bytes.Received, likely)
	return t
}

// unwrap returns the number nearest to near that has the low 32 bits of n.
func unwrap(n, near int64) int64 { return near + int64(int32(n-near)) }

func lossless(t report.Traffic) bool {
	if payload := t.PayloadBytes.Value; payload.Sent > 0 {
		return payload.Sent == payload.Received
	}
	return t.Packets.Value.Sent == t.Packets.Value.Received
}
