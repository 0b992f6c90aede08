package dataplane

import (
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/mark"
)

// need is a reason for Auto to prefer eBPF. It completes "using eBPF for".
type need string

const (
	noNeed        need = ""
	forTCP        need = "TCP, whose packets nftables cannot count"
	forDiverted   need = "flows that may not pass netfilter exactly once on this host"
	forTunnels    need = "a tunnel's outer packets, which offloads merge"
	forForwarded  need = "forwarded flows, whose fragments nftables cannot count"
	forIPv6Pieces need = "IPv6 arrivals on a router or bridge, where nftables cannot count fragments"
	forAggregates need = "datagrams that offloads merge"
	forFragments  need = "fragments that nftables cannot count"
)

// NeedsBPF returns the key and value of a setting that nftables cannot serve, if
// the flow has one.
func NeedsBPF(f mark.Flow) (key, value string) {
	return setting.NeedsBPF(f.LossBit.String(), f.Delay.String())
}

// snapshotOf returns nil if the host is, or cannot be read.
func snapshotOf(host *topology.Host) *topology.Snapshot {
	if host == nil {
		return nil
	}
	now, _ := host.Now()
	return now
}

func needAt(flow counters.Flow, side counters.Side, now *topology.Snapshot) need {
	if flow.Carries(counters.TCP) {
		return forTCP
	}
	if now == nil || flow.Validate() != nil {
		return noNeed
	}
	sight, passesOn := now.FromNetfilter(flow, side), now.PassesOn(flow.Dst.Addr())
	switch {
	case sight.Obstacle != 0:
		return forDiverted
	case sight.Tunnel:
		return forTunnels
	case sight.Place == counters.Beside, sight.Place == counters.Behind && passesOn:
		return forForwarded
	case sight.Place == counters.Behind && now.SharesLink():
		return forDiverted
	case side == counters.Receiving && flow.Dst.Addr().Is6() && passesOn:
		return forIPv6Pieces
	}
	return noNeed
}

// needOfMarking keeps to nftables where eBPF, which is outside the host's NAT, may never
// see the flow's addresses.
func needOfMarking(f mark.Flow, host *topology.Host) need {
	side, now := counters.Receiving, snapshotOf(host)
	if f.Role == mark.Upstream {
		side = counters.Sending
	}
	need := needAt(f.Selector, side, now)
	if now == nil || need == noNeed || !now.InsideNAT(f.Selector, side) || !host.Translates() {
		return need
	}
	// A guest's address is all but surely translated, and a site's seldom.
	near, _ := side.Ends(f.Selector)
	if need == forForwarded || f.Role != mark.Transit && now.LeadsToGuests(near) {
		return noNeed
	}
	return need
}
