package nft

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/flowpm/flowpm/mark/sfl"
	"golang.org/x/sys/unix"
)

const maxSynonyms = 4

var _ sfl.DataPlane = (*Meter)(nil)

// labelPoint is one end of an LSP, in a netdev table of its own.
type labelPoint struct {
	sfl.Point
	meter *Meter
	hook  hook
	// slots are where it may find its labels.
	slots []slot

	table *table // nil once closed
	link  link
	// These count changes to the interface, which bear on every synonym.
	gaps, unseenAggregates uint64
}

// open makes the table, with the rules that addRules gives, and attaches it.
func (p *labelPoint) open(addRules func(*batch)) error {
	p.Synonyms = slices.Clone(p.Synonyms)
	err := validatePoint(p.Point)
	if err == nil {
		p.table, err = p.meter.table.sibling(unix.NFPROTO_NETDEV)
	}
	if err == nil {
		err = p.create(addRules)
		if err != nil {
			err = errors.Join(err, p.Close())
		}
	}
	return p.explain(err)
}

func (p *labelPoint) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrPermission):
		err = fmt.Errorf("changing packets needs the host's own CAP_NET_ADMIN: %w", err)
	case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.ENOENT):
		err = fmt.Errorf("needs Linux 5.16 or later with netdev hooks and nft_fib_netdev: %w", err)
	}
	return fmt.Errorf("swap label %d on %q with nftables: %w", p.Label, p.Interface, err)
}

func validatePoint(p sfl.Point) error {
	if p.Timed {
		return fmt.Errorf("only the bpf data plane can time packets: %w", errors.ErrUnsupported)
	}
	if len(p.Synonyms) == 0 || len(p.Synonyms) > maxSynonyms {
		return fmt.Errorf("%d synonyms: give 1 to %d", len(p.Synonyms), maxSynonyms)
	}
	if p.Label > maxLabel {
		return fmt.Errorf("a label is at most %d", maxLabel)
	}
	for i, l := range p.Synonyms {
		if l < minLabel || l > maxLabel || l == p.Label || slices.Contains(p.Synonyms[:i], l) {
			return fmt.Errorf("synonym %d: each must be a label of its own, from %d to %d", l, minLabel, maxLabel)
		}
	}
	return nil
}

func (p *labelPoint) create(addRules func(*batch)) error {
	l, err := p.findLink()
	if err != nil {
		return err
	}
	if err := p.createCounters(); err != nil {
		return err
	}
	b := p.table.begin()
	b.addChain(selectChain)
	addRules(b)
	if err := b.commit(); err != nil {
		return err
	}
	return p.attach(l)
}

func (p *labelPoint) check(synonym sfl.Label) error {
	if p.table == nil {
		return os.ErrClosed
	}
	if !slices.Contains(p.Synonyms, synonym) {
		return fmt.Errorf("%d is not a synonym of label %d", synonym, p.Label)
	}
	return nil
}

// Read implements sfl.Counter.
func (p *labelPoint) Read(synonym sfl.Label) (sfl.Reading, error) {
	if err := p.check(synonym); err != nil {
		return sfl.Reading{}, err
	}
	r, err := p.readCounters(synonym)
	if err == nil {
		// This comes second, so that a gap ahead of the counts is sure to show with them.
		err = p.follow()
	}
	if err != nil {
		return sfl.Reading{}, fmt.Errorf("read nftables counters: %w", err)
	}
	r.Gaps += p.gaps
	r.Aggregates += p.unseenAggregates
	return r, nil
}

// Rearm implements sfl.Counter. There are no Arrivals to clear.
func (p *labelPoint) Rearm(synonym sfl.Label, _ sfl.Timing) error { return p.check(synonym) }

// Close implements sfl.Counter.
func (p *labelPoint) Close() error {
	if p.table == nil {
		return nil
	}
	err := p.table.delete()
	p.table = nil
	if err != nil && !errors.Is(err, os.ErrClosed) {
		return fmt.Errorf("remove an nftables table: %w", err)
	}
	return nil
}
