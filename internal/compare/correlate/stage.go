package correlate

import (
	"cmp"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// stage sums what points side by side counted from the baseline to the cursor.
type stage struct {
	// name lists the agents, as in "1,2".
	name                          string
	points, agents                int
	packets, octets, payload      int64
	unmarked, empty, otherClasses int64
	judge.End
	// noPayload: the payload was not counted, or took in IP options.
	noPayload bool
	// These say that some point does not keep the count.
	noEmpty, noOtherClasses bool

	// timed counts the points that timed a packet. stamp is the earliest, by timer.
	timed int
	stamp stamp
	timer ipfpm.AgentID
	// mean is for average delay, where the first agent stands for them all.
	mean  mean
	first ipfpm.AgentID
}

// stage needs each of its points to have a baseline and a report.
func (b *block) stage(role mark.Role, hop int) (s stage) {
	var last ipfpm.AgentID
	for i := range b.members.points {
		p := &b.members.points[i]
		if p.role != role || b.members.hop(p) != hop {
			continue
		}
		switch {
		case s.agents == 0:
			s.name, s.agents, s.first = agentName(p.agent), 1, p.agent
		case p.agent != last:
			s.name, s.agents = s.name+","+agentName(p.agent), s.agents+1
		}
		last = p.agent
		s.add(p, p.at(b.number))
	}
	return s
}

func agentName(id ipfpm.AgentID) string { return defaultName(uint32(id)) }

func (s *stage) add(p *point, r *reading) {
	s.points++
	s.packets += int64(r.packets - p.base.packets)
	s.octets += int64(r.octets - p.base.octets)
	s.payload += int64(r.payload - p.base.payload)
	s.unmarked += int64(r.unmarked - p.base.unmarked)
	s.mean.add(r.stamp, r.packets-p.base.packets)
	s.empty += int64(r.empty - p.base.empty)
	s.otherClasses += int64(r.otherClasses - p.base.otherClasses)
	s.noEmpty, s.noOtherClasses = s.noEmpty || !r.wirePackets, s.noOtherClasses || !r.countsOtherClasses
	if r.aggregates {
		s.Caveats |= counters.Aggregates
	}
	if r.tunnel {
		s.Caveats |= counters.Tunnel
	}
	s.WirePackets, s.SizeClass = !s.noEmpty, max(s.SizeClass, r.sizeClass)
	s.Place, s.Obstacle = max(s.Place, r.place), cmp.Or(s.Obstacle, r.obstacle)
	s.noPayload = s.noPayload || r.epoch == 0 || r.ipOptions != p.base.ipOptions
	s.Seen = s.Seen || r.packets > 0
	if r.unixNano != 0 || r.timed && !p.draft() {
		s.timed++
	}
	if r.unixNano != 0 && (s.stamp.unixNano == 0 || r.unixNano < s.stamp.unixNano) {
		s.stamp, s.timer = r.stamp, p.agent
	}
}

// counts tells the judge what two stages know of the blocks from the baseline to the cursor.
func (b *block) counts(from, to *stage) judge.Counts {
	c := judge.Counts{
		Traffic: between(from, to), Sender: from.End, Receiver: to.End, Datagrams: b.members.udp || from.SizeClass != 0,
		EmptyPackets: report.Optional[report.Tally]{Value: report.Tally{Sent: from.empty, Received: to.empty}, Known: !from.noEmpty && !to.noEmpty},
		OtherClasses: report.Optional[report.Tally]{
			Value: report.Tally{Sent: from.otherClasses, Received: to.otherClasses}, Known: !from.noOtherClasses && !to.noOtherClasses,
		},
		// Other classes have no colour, so each agent counts them up to its own reading.
		ClassSkew: b.period / 2,
	}
	c.Duration = time.Duration(since(b.base.number, b.number)) * b.period
	return c
}

func between(from, to *stage) report.Traffic {
	t := report.Traffic{
		Packets: report.Some(report.Tally{Sent: from.packets, Received: to.packets}),
		Bytes:   report.Some(report.Tally{Sent: from.octets, Received: to.octets}),
	}
	if !from.noPayload && !to.noPayload {
		t.PayloadBytes = report.Some(report.Tally{Sent: from.payload, Received: to.payload})
	}
	return t
}
