package hosts

import (
	"math/rand/v2"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/sites"
)

// odds is a value and its weight among others.
type odds[T any] struct {
	value  T
	weight int
}

// The weights follow how common each trait is, so that the share of draws with a figure means something.
var (
	placeOdds = []odds[sites.Place]{
		{sites.OnHost, 42}, {sites.Masqueraded, 22}, {sites.Inside, 10}, {sites.Routed, 10},
		{sites.Bridged, 5}, {sites.TwiceBridged, 3}, {sites.Macvlan, 4}, {sites.Pod, 4},
	}
	clientNATOdds = []odds[sites.NAT]{{sites.NoNAT, 70}, {sites.OneToOne, 12}, {sites.Masquerade, 13}, {sites.RandomMasquerade, 5}}
	serverNATOdds = []odds[sites.NAT]{{sites.NoNAT, 80}, {sites.OneToOne, 20}}
	hookOdds      = []odds[sites.Hooks]{{sites.NoHooks, 85}, {sites.Egress, 5}, {sites.Ingress, 5}, {sites.BothHooks, 5}}
	churnOdds     = []odds[sites.Churn]{
		{sites.NoChurn, 80}, {sites.ContainerStarts, 5}, {sites.ContainerStops, 5}, {sites.Renamed, 5}, {sites.Remade, 5},
	}
	trafficOdds  = []odds[traffic]{{datagrams, 40}, {stream, 30}, {fragments, 15}, {aggregates, 15}}
	selectorOdds = []odds[selector]{
		{byPort, 64}, {byRange, 7}, {byList, 7}, {byClass, 9}, {byHosts, 4}, {byClientPort, 3}, {bySrcPrefix, 3}, {byDstPrefix, 3},
	}
	planeOdds = []odds[plane]{{auto, 70}, {nft, 15}, {bpf, 15}}
)

func pick[T any](r *rand.Rand, choices []odds[T]) T {
	var all []T
	for _, choice := range choices {
		for range choice.weight {
			all = append(all, choice.value)
		}
	}
	return all[r.IntN(len(all))]
}

func percent(r *rand.Rand, n int) bool { return r.IntN(100) < n }

// draw returns the scenario of a seed.
func draw(seed uint64) scenario {
	r := rand.New(rand.NewPCG(seed, 0))
	// These rule out much else, so they are settled first, or they would hardly ever be drawn.
	marking, vxlan := percent(r, 8), percent(r, 8)
	outer := vxlan && !marking && percent(r, 40)
	for {
		s := scenario{
			Plan: sites.Plan{
				Family: lab.Families[r.IntN(len(lab.Families))], VXLAN: vxlan, Service: percent(r, 10),
				Client: drawTraits(r, clientNATOdds), Server: drawTraits(r, serverNATOdds),
			},
			traffic: pick(r, trafficOdds), selector: pick(r, selectorOdds), marking: marking,
			reverse: percent(r, 40), lossy: percent(r, 60),
			clientPlane: pick(r, planeOdds), serverPlane: pick(r, planeOdds),
		}
		if s.Client.Place == sites.Masqueraded {
			s.namesContainer = percent(r, 25)
			s.mixed = !s.namesContainer && percent(r, 30)
		}
		if outer {
			s.selector = byTunnel
		}
		if s.possible() {
			return s
		}
	}
}

func drawTraits(r *rand.Rand, nat []odds[sites.NAT]) sites.Traits {
	place := pick(r, placeOdds)
	return sites.Traits{
		Place: place, BridgeNetfilter: place.HasBridge() && percent(r, 50), Conntrack: percent(r, 30), NAT: pick(r, nat),
		IFB: pick(r, hookOdds), Mirror: pick(r, hookOdds), GRO: percent(r, 25), Churn: pick(r, churnOdds),
	}
}
