package nft

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/google/nftables/expr"
)

// labelIngress has one slot, whose chain is empty while the label is left alone.
type labelIngress struct {
	labelPoint
	// windows has a set for each synonym.
	windows windowSets
}

// synonymChain gives a packet the synonym, and counts it by the label that it then has.
func synonymChain(l sfl.Label) string { return fmt.Sprintf("use%d", l) }

// OpenIngress implements sfl.DataPlane. The interface must exist.
func (m *Meter) OpenIngress(spec sfl.IngressPoint) (sfl.Ingress, error) {
	s := slot{depth: uint32(len(spec.LSP))}
	if spec.Tunnel.IsValid() {
		s.carrier = carrier{familyOf(spec.Tunnel)}
	}
	p := &labelIngress{labelPoint: labelPoint{Point: spec.Point, meter: m, hook: leaving, slots: []slot{s}}}
	if s.depth > sfl.MaxDepth || slices.ContainsFunc(spec.LSP, func(l sfl.Label) bool { return l > maxLabel }) {
		return nil, p.explain(fmt.Errorf("an LSP has at most %d labels, each at most %d", sfl.MaxDepth, maxLabel))
	}
	if err := p.open(func(b *batch) { addIngressRules(b, spec, s) }); err != nil {
		return nil, err
	}
	return p, nil
}

func addIngressRules(b *batch, spec sfl.IngressPoint, s slot) {
	// The nft tool aborts while listing a rule that matches both MPLS and a label.
	search := s.carrier.String()
	b.addChain(search)
	b.addRule(selectChain, s.carrier.match(), goTo(search))
	var match clause
	if c := s.carrier; c != onLink {
		b.addRule(search, c.etherTypeIs(), c.isLaterFragment(), leave())
		_, dst := c.addresses()
		match = append(c.etherTypeIs(), dst.compare(expr.CmpOpEq, spec.Tunnel.Unmap().AsSlice()...)...)
	}
	for depth, l := range spec.LSP {
		above := slot{s.carrier, uint32(depth)}
		match = append(match, above.entry().compareMasked(be32(labelMask|bottomMask), expr.CmpOpEq, entryKey(l, 0)...)...)
	}
	b.addRule(search, match, s.label(expr.CmpOpEq, spec.Label), goTo(s.name()))
	for _, l := range spec.Synonyms {
		chain := synonymChain(l)
		b.addChain(chain)
		b.addRule(chain, s.aboveGAL(), leave())
		s.addSwap(b, chain, l)
		b.addRule(chain, goTo(s.countChain()))
	}
}

// Use implements sfl.Ingress.
func (p *labelIngress) Use(l sfl.Label) error {
	if err := p.check(l); err != nil && (l != p.Label || p.table == nil) {
		return err
	}
	b, chain := p.table.begin(), p.slots[0].name()
	b.flushChain(chain)
	if l != p.Label {
		b.addRule(chain, goTo(synonymChain(l)))
	}
	return p.explain(b.commit())
}

// Follow implements sfl.ClockedIngress.
func (p *labelIngress) Follow(t sfl.Timetable) error {
	if err := errors.Join(p.check(t.Before), t.Validate(p.Synonyms)); err != nil {
		return err
	}
	windows, err := p.windows.load(p.table, p.windowsOf(t))
	if err != nil {
		return p.explain(err)
	}
	b, chain := p.table.begin(), p.slots[0].name()
	b.flushChain(chain)
	// The label may change between two rules, to one that was tried already.
	for range 2 {
		for i, l := range p.Synonyms {
			b.addRule(chain, windows.open(i), goTo(synonymChain(l)))
		}
	}
	if err := b.commit(); err != nil {
		return p.explain(err)
	}
	p.windows = windows
	return nil
}

// windowsOf lists the times of each synonym, and joins those that touch.
func (p *labelIngress) windowsOf(t sfl.Timetable) [][]window {
	lists := make([][]window, len(p.Synonyms))
	for from := time.Unix(0, 0); ; {
		synonym, until, ok := t.At(from)
		if !ok {
			return lists
		}
		list := &lists[slices.Index(p.Synonyms, synonym)]
		if last := len(*list) - 1; last >= 0 && (*list)[last].closes.Equal(from) {
			(*list)[last].closes = until
		} else {
			*list = append(*list, window{from, until})
		}
		from = until
	}
}
