package nft

import (
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/flowpm/flowpm/mark"
)

// surroundings is what a group's rules owe to the host's interfaces and NAT.
type surroundings struct {
	detours    detours
	reassembly reassembly
	// translates stays set once the host has had NAT rules, so that lanes move only once.
	translates bool
	upheavals  upheavals
}

// upheavals counts the times that a group's rules had to catch up with the host.
type upheavals struct{ detours, nat uint64 }

func (s *surroundings) prepare(b *batch) {
	s.detours.create(b)
	s.reassembly.create(b)
	createPieceSet(b)
}

func (s *surroundings) isInside(l *tapLane) bool {
	return l.view == insideView || l.view == insideAnyNAT && s.translates
}

// followHost returns the host as it is, once the rules suit it.
func (g *tapGroup) followHost() (*topology.Snapshot, error) {
	host, err := g.meter.host.Now()
	if err != nil {
		return nil, err
	}
	receivesIPv6 := slices.ContainsFunc(g.lanes, func(l *tapLane) bool { return l.role == mark.Downstream && l.family == ipv6 })
	g.reassembly.follow(g.table, receivesIPv6, host)
	changed, err := g.detours.follow(g.table, host.Detours())
	if changed {
		g.upheavals.detours++
	}
	if err != nil {
		return nil, err
	}
	return host, g.followNAT()
}

// followNAT moves lanes inside a NAT that has come after them, as a container engine's does.
func (g *tapGroup) followNAT() error {
	if g.translates || !g.meter.host.Translates() {
		return nil
	}
	place := func(translates bool) {
		g.translates = translates
		for _, l := range g.lanes {
			l.inside = g.isInside(l)
		}
	}
	place(true)
	if !slices.ContainsFunc(g.lanes, func(l *tapLane) bool { return l.view == insideAnyNAT }) {
		return nil
	}
	b := g.table.begin()
	wired := g.rewire(b, g.lanes, nil)
	if err := b.commit(); err != nil {
		place(false)
		return err
	}
	g.wired = wired
	g.upheavals.nat++
	return nil
}

// addSight tells a reading what may have hidden packets from the tap since its last one.
func (t *tap) addSight(r *mark.Reading, host *topology.Snapshot, now upheavals) {
	l, side := t.lane, t.lane.side
	if l.role == mark.Transit && host.Place(t.flow, side) == counters.Local { // NAT forwards it, so the source is the stranger
		side = counters.Sending
	}
	sight := sightSince(host, t.flow, side, now.detours != t.upheavals.detours)
	sight.Blind = sight.Blind || l.view == insideAnyNAT && now.nat != t.upheavals.nat

	link, present := host.Index(l.interfaceName)
	switch {
	case t.link != link && host.Links[t.link] != nil: // it goes on under another name
		sight.Obstacle, sight.Blind = counters.MissingInterface, true
	case l.interfaceName != "" && !present && !sight.Blind:
		sight.Obstacle = counters.MissingInterface
	}
	t.link, t.upheavals = link, now
	r.Bypass, r.Obstacle, r.Tunnel = sight.Blind, sight.Obstacle, sight.Tunnel
	switch {
	case l.role == mark.Upstream && l.view == insideAnyNAT && l.inside:
		r.Place = counters.InsideNAT
	case l.role != mark.Transit:
		r.Place = sight.Place
	}
}
