package bpf

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark/sfl"
	"golang.org/x/sys/unix"
)

const (
	maxLabel    = 1<<20 - 1
	maxSynonyms = 4
	// byTimetable is BY_TIMETABLE of swapping.c.
	byTimetable = 1<<32 - 1
)

// swapPoint is an sfl.Counter.
type swapPoint struct {
	meter    *Meter
	spec     sfl.Point
	at       *swapInterface // nil once closed
	keys     []swappingSwapKey
	synonyms map[sfl.Label]*synonym
	// id is the key of an ingress's timetable. followed is nil while it goes by none.
	id       uint32
	followed *followed
	// blind counts the Reads that found a gap on the interface, or the labels out of step.
	blind, movesAtOpen uint64
	placeInLog         uint64
}

// swapIngress is an sfl.ClockedIngress. Its one key is in the kernel only while it swaps.
type swapIngress struct{ *swapPoint }

// OpenIngress implements sfl.DataPlane.
func (m *Meter) OpenIngress(spec sfl.IngressPoint) (sfl.Ingress, error) {
	key := swappingSwapKey{Label: uint32(spec.Label), Depth: uint8(len(spec.LSP)), Sending: 1}
	if len(spec.LSP) > len(key.Above) {
		return nil, fmt.Errorf("the LSP has %d labels: give at most %d", len(spec.LSP), len(key.Above))
	}
	if err := checkLabels(spec.LSP...); err != nil {
		return nil, err
	}
	for i, label := range spec.LSP {
		key.Above[i] = uint32(label)
	}
	if spec.Tunnel.IsValid() {
		key.Tunnel.Words, key.Version = addressOf(spec.Tunnel), ipVersion(spec.Tunnel)
	}
	p, err := m.openSwapPoint(spec.Point, func(p *swapPoint) error { return p.claim(key) })
	if err != nil {
		return nil, err
	}
	return swapIngress{p}, nil
}

// OpenEgress implements sfl.DataPlane.
func (m *Meter) OpenEgress(spec sfl.EgressPoint) (sfl.Counter, error) {
	p, err := m.openSwapPoint(spec.Point, func(p *swapPoint) error {
		for i, label := range spec.Synonyms {
			if err := p.claim(swappingSwapKey{Label: uint32(label)}); err != nil {
				return err
			}
			if err := p.swap(p.keys[i], spec.Label, p.synonyms[label]); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return p, nil
}

func checkLabels(labels ...sfl.Label) error {
	for _, label := range labels {
		if label > maxLabel {
			return fmt.Errorf("label %d is too large: labels go up to %d", label, maxLabel)
		}
	}
	return nil
}

func checkSwapPoint(spec sfl.Point) error {
	if n := len(spec.Synonyms); n == 0 || n > maxSynonyms {
		return fmt.Errorf("there are %d synonyms: give 1 to %d", n, maxSynonyms)
	}
	labels := append([]sfl.Label{spec.Label}, spec.Synonyms...)
	for i, label := range labels {
		if slices.Contains(labels[:i], label) {
			return fmt.Errorf("label %d is given twice: a label and its synonyms all differ", label)
		}
	}
	return checkLabels(labels...)
}

// checkHooked fails unless the programs are on an interface.
func (m *Meter) checkHooked(name string) error {
	index, ok := m.links.index(name)
	if !ok {
		return fmt.Errorf("there is no interface %q", name)
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.closed {
		return os.ErrClosed
	}
	var role entryRole
	if err := m.entry.Roles.Lookup(uint32(index), &role); err != nil || role.Port || role.Ifb {
		return fmt.Errorf("%s is not where this host's packets are counted: name its master, parent or member", name)
	}
	return nil
}

func (m *Meter) openSwapPoint(spec sfl.Point, claim func(*swapPoint) error) (*swapPoint, error) {
	p := &swapPoint{meter: m, spec: spec, synonyms: map[sfl.Label]*synonym{}}
	err := checkSwapPoint(spec)
	if err == nil {
		p.placeInLog, err = m.links.watch(interest{name: spec.Interface})
	}
	if err == nil {
		err = m.checkHooked(spec.Interface)
	}
	if err == nil {
		err = m.swaps.start(&m.entry, &m.chain, m.links)
	}
	if err == nil {
		err = m.swaps.do(func() error { return p.create(claim) })
	}
	if errors.Is(err, unix.E2BIG) {
		err = fmt.Errorf("%w: %d synonyms", counters.ErrLimit, m.swaps.objects.Tallies.MaxEntries())
	}
	if err != nil {
		return nil, fmt.Errorf("swap label %d on %s with eBPF: %w", spec.Label, spec.Interface, errors.Join(err, p.Close()))
	}
	return p, nil
}

func (p *swapPoint) create(claim func(*swapPoint) error) error {
	s := &p.meter.swaps
	p.at, p.id = s.join(p.spec.Interface), s.newID()
	for _, label := range p.spec.Synonyms {
		p.synonyms[label] = &synonym{objects: s.objects, id: s.newID(), timed: p.spec.Timed}
		if err := p.synonyms[label].create(); err != nil {
			return err
		}
	}
	if err := claim(p); err != nil {
		return err
	}
	err := s.follow()
	p.movesAtOpen = p.at.moves
	return err
}

func (p *swapPoint) claim(key swappingSwapKey) error {
	key.Interface = p.at.id
	if p.meter.swaps.claimed[key] {
		return fmt.Errorf("label %d is in use by another measurement of the same packets", key.Label)
	}
	p.meter.swaps.claimed[key], p.keys = true, append(p.keys, key)
	return nil
}

func (p *swapPoint) swap(key swappingSwapKey, to sfl.Label, under *synonym) error {
	return p.meter.swaps.objects.Swaps.Put(&key, &swappingSwap{Label: uint32(to), Synonym: under.id})
}

// with runs f under the stage's lock. For the point's own label, f gets nil if own is set.
func (p *swapPoint) with(label sfl.Label, own bool, f func(*synonym) error) error {
	err := p.meter.swaps.do(func() error {
		switch {
		case p.at == nil:
			return os.ErrClosed
		case p.synonyms[label] == nil && (!own || label != p.spec.Label):
			return fmt.Errorf("it is no synonym of %d", p.spec.Label)
		}
		return f(p.synonyms[label])
	})
	if err != nil {
		return fmt.Errorf("label %d on %s with eBPF: %w", label, p.spec.Interface, err)
	}
	return nil
}

// Use implements sfl.Ingress.
func (p swapIngress) Use(label sfl.Label) error {
	return p.with(label, true, func(s *synonym) error {
		p.followed = nil
		if s == nil {
			return ignoreAbsent(p.meter.swaps.objects.Swaps.Delete(&p.keys[0]))
		}
		return p.swap(p.keys[0], label, s)
	})
}

// Read implements sfl.Counter.
func (p *swapPoint) Read(label sfl.Label) (r sfl.Reading, err error) {
	hooked := p.meter.checkHooked(p.spec.Interface) == nil
	sight := p.meter.links.sight(interest{name: p.spec.Interface}, &p.placeInLog)
	err = p.with(label, false, func(s *synonym) error {
		onTime, err := p.onTime()
		if err != nil {
			return err
		}
		if !hooked || sight.Blind || p.at.index == 0 || !onTime {
			p.blind++
		}
		r.Gaps = p.at.moves - p.movesAtOpen + p.blind
		return s.read(&r)
	})
	return r, err
}

// Rearm implements sfl.Counter.
func (p *swapPoint) Rearm(label sfl.Label, timing sfl.Timing) error {
	return p.with(label, false, func(s *synonym) error { return s.rearm(timing) })
}

// Close implements sfl.Counter.
func (p *swapPoint) Close() (err error) {
	s := &p.meter.swaps
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || p.at == nil {
		return nil
	}
	for _, key := range p.keys {
		err = errors.Join(err, ignoreAbsent(s.objects.Swaps.Delete(&key)))
		delete(s.claimed, key)
	}
	err = errors.Join(err, ignoreAbsent(s.objects.Timetables.Delete(p.id)))
	for _, synonym := range p.synonyms {
		err = errors.Join(err, synonym.delete())
	}
	p.at.points--
	p.at = nil
	return errors.Join(err, s.follow())
}
