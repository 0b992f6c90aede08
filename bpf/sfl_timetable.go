package bpf

import (
	"time"

	"github.com/flowpm/flowpm/mark/sfl"
)

// followed is the timetable that an ingress's packets go by.
type followed struct {
	sfl.Timetable
	// offset is the one that the kernel's copy was made for.
	offset taiOffset
	// Until doubtful, a label may hold packets that a change of the offset gave it.
	doubtful time.Time
}

// Follow implements sfl.ClockedIngress.
func (p swapIngress) Follow(t sfl.Timetable) error {
	return p.with(p.spec.Label, true, func(*synonym) error {
		if err := t.Validate(p.spec.Synonyms); err != nil {
			return err
		}
		return p.load(t)
	})
}

// load needs the stage's lock.
func (p *swapPoint) load(t sfl.Timetable) error {
	offset, err := readTAIOffset()
	if err != nil {
		return err
	}
	k := swappingTimetable{
		Id: p.id, Count: uint32(len(t.Steps)), Before: swappingSwap{Label: uint32(t.Before), Synonym: p.synonyms[t.Before].id},
		Start: uint64(t.Start.UnixNano() + int64(offset)), Cycle: uint64(t.Cycle), Cycles: uint64(t.Cycles),
	}
	for i, step := range t.Steps {
		k.Steps[i].After = uint64(step.After)
		k.Steps[i].Swap = swappingSwap{Label: uint32(step.Synonym), Synonym: p.synonyms[step.Synonym].id}
	}
	objects := p.meter.swaps.objects
	if err := objects.Timetables.Put(p.id, &k); err != nil {
		return err
	}
	if err := objects.Swaps.Put(&p.keys[0], &swappingSwap{Label: byTimetable, Synonym: p.id}); err != nil {
		return err
	}
	next := &followed{Timetable: t, offset: offset}
	if old := p.followed; old != nil && old.offset != offset {
		next.doubtful = time.Now().Add(t.Cycle)
	} else if old != nil {
		next.doubtful = old.doubtful
	}
	p.followed = next
	return nil
}

// onTime mends a timetable that a change of the TAI offset has moved, and reports
// whether the labels have since had a whole cycle. It needs the stage's lock.
func (p *swapPoint) onTime() (bool, error) {
	if p.followed == nil {
		return true, nil
	}
	offset, err := readTAIOffset()
	if err == nil && offset != p.followed.offset {
		err = p.load(p.followed.Timetable)
	}
	return time.Now().After(p.followed.doubtful), err
}
