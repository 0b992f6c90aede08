package correlate

import (
	"slices"

	"github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/report"
)

// variations is what a flow's IPDV and PDV are measured against. Each pair of agents has
// its own, since its path and its clocks are its own. The agents notice steps themselves.
type variations struct {
	pairs []pairVariation
	// These are of the latest result that had a delay.
	lastPair  pair
	lastBlock number
}

type pairVariation struct {
	pair
	timing.Variation
}

// add takes the flow's results in order, as they are emitted.
func (v *variations) add(res *result) timing.Figures {
	if res.status == report.Restarted || res.status == report.Unsynced {
		v.pairs = nil
	}
	d := &res.delay
	if !d.value.Known {
		return timing.Figures{}
	}
	own := v.of(d.pair)
	if v.lastPair != d.pair || since(v.lastBlock, res.number) != 1 {
		own.Miss()
	}
	v.lastPair, v.lastBlock = d.pair, res.number
	return own.Add(d.value.Value)
}

// of returns a pair's Variation, new if need be. A full list gives up its oldest.
func (v *variations) of(agents pair) *timing.Variation {
	if i := slices.IndexFunc(v.pairs, func(p pairVariation) bool { return p.pair == agents }); i >= 0 {
		return &v.pairs[i].Variation
	}
	if len(v.pairs) == MaxPoints {
		v.pairs = slices.Delete(v.pairs, 0, 1)
	}
	v.pairs = append(v.pairs, pairVariation{pair: agents})
	return &v.pairs[len(v.pairs)-1].Variation
}
