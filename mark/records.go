package mark

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

// exportBatch bounds the records that a group holds at once.
const exportBatch = 256

// report exports every flow's records for a block.
func (g *group) report(b block) {
	if g.unsyncedIn > g.reported {
		g.eachTally(func(t *tally) { t.void(b, ipfpm.VoidUnsynced) })
	}
	for _, f := range g.flows {
		for i := range f.tallies {
			f.tallies[i].conclude(g.reported)
		}
		if f.tallies[0].voidThrough > g.reported {
			g.agent.voidBlocks.Add(1)
		}
		g.appendRecords(f, b)
		if len(g.records) >= exportBatch {
			g.flush()
		}
	}
	g.flush()
	g.reported = b
	g.agent.blocks.Add(uint64(len(g.flows)))
}

func (g *group) flush() {
	for _, e := range g.agent.exporters {
		e.Export(g.records)
	}
	g.records = g.records[:0]
}

// appendRecords reports each interface apart in the 2013 templates. Those of
// 2016 have no field for one, and get the sum.
func (g *group) appendRecords(f *running, b block) {
	if !g.agent.config.Templates2013 {
		sum := f.tallies[0]
		for i := range f.tallies[1:] {
			sum.add(&f.tallies[i+1], g.reported)
		}
		g.appendTally(f, b, 0, &sum)
		return
	}
	for i := range f.tallies {
		g.appendTally(f, b, uint32(i+1), &f.tallies[i])
	}
}

func (g *group) appendTally(f *running, b block, tlp uint32, t *tally) {
	r := g.agent.record(ipfpm.Loss, &f.Flow, g.synced())
	r.TLP, r.Period = tlp, ipfpm.PeriodNumber(b)
	timed := f.Delay != NoDelay && !t.timestamp.IsZero()
	// Each upstream interface flags a packet, and nothing tells which of them arrived first.
	ambiguous := t.severalTimed && f.Role == Upstream && f.Delay == SinglePacket
	if timed && !ambiguous {
		delay := r
		delay.Kind, delay.Timestamp = ipfpm.Delay, t.timestamp.Add(g.clock.Offset)
		delay.Weight, delay.Resolution, delay.ClockError = t.weight, time.Nanosecond, g.clockBound()
		g.records = append(g.records, delay)
	}
	r.Packets, r.Octets, r.Block = t.total.Packets, t.total.Bytes, t.report
	r.Block.PayloadOctets, r.Block.Timed = t.total.PayloadBytes, timed
	g.records = append(g.records, r)
}

// add takes in another interface's tally of the blocks after reported.
func (t *tally) add(other *tally, reported block) {
	t.total = t.total.Add(other.total)
	t.report.Unmarked += other.report.Unmarked
	t.report.Voids += other.report.Voids
	t.report.IPOptions += other.report.IPOptions
	t.report.Aggregates = t.report.Aggregates || other.report.Aggregates
	t.report.SizeClass = max(t.report.SizeClass, other.report.SizeClass)
	t.report.Tunnel = t.report.Tunnel || other.report.Tunnel
	t.report.EmptyPackets += other.report.EmptyPackets
	t.report.OtherClasses += other.report.OtherClasses
	// A flow may list interfaces that come and go, so one that is absent hides nothing while another is there.
	spare := t.report.Obstacle == counters.MissingInterface && t.voidThrough <= reported
	if spare || t.report.Obstacle == 0 && other.report.Obstacle != counters.MissingInterface {
		t.report.Obstacle = other.report.Obstacle
	}
	if other.voidThrough > max(t.voidThrough, reported) {
		t.voidThrough, t.report.VoidReason, t.report.Obstacle = other.voidThrough, other.report.VoidReason, other.report.Obstacle
	}
	t.severalTimed = t.severalTimed || !t.timestamp.IsZero() && !other.timestamp.IsZero()
	switch {
	case other.timestamp.IsZero():
	case t.timestamp.IsZero(), other.weight == 0 && other.timestamp.Before(t.timestamp):
		t.timestamp, t.weight = other.timestamp, other.weight
	case other.weight > 0:
		t.weight += other.weight
		share := float64(other.weight) / float64(t.weight)
		t.timestamp = t.timestamp.Add(time.Duration(share * float64(other.timestamp.Sub(t.timestamp))))
	}
}

// record starts a record about a flow.
func (a *Agent) record(kind ipfpm.Kind, f *Flow, synced bool) ipfpm.Record {
	setup := ipfpm.Setup{
		Role: uint8(f.Role), LossBit: uint8(f.LossBit), DelayBit: uint8(f.delayBit()), DelayMethod: uint8(f.Delay),
		Hop: f.Hop, TLPs: 1, Period: f.Period,
	}
	if a.config.Templates2013 {
		setup.TLPs = uint8(max(len(f.Interfaces), 1))
	}
	return ipfpm.Record{
		Kind: kind, Agent: ipfpm.AgentID(a.config.ID), Flow: f.ID, Setup: setup,
		HasStatus: true, Synced: synced, Upstream: f.Role == Upstream,
	}
}
