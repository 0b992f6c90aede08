package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/mark/sfl"
)

// synonym is one label's elements in the maps of swapping.c.
type synonym struct {
	objects *swappingObjects
	id      uint32
	timed   bool
	round   uint32
	offset  taiOffset // as of rearm
}

func (s *synonym) create() error {
	if err := s.objects.Tallies.Put(s.id, &swappingTally{}); err != nil || !s.timed {
		return err
	}
	if err := s.objects.Timed.Put(s.id, &arrivalSums{}); err != nil {
		return err
	}
	return s.rearm(sfl.Timing{})
}

func (s *synonym) rearm(t sfl.Timing) error {
	if t.SampleGap < 0 {
		return fmt.Errorf("the gap between samples, %s, is negative", t.SampleGap)
	}
	bounds, err := newGapBounds(t.Buckets...)
	if err != nil || !s.timed {
		return err
	}
	offset, err := readTAIOffset()
	if err != nil {
		return err
	}
	timing := swappingTiming{Round: s.round + 1, SampleGap: uint64(t.SampleGap), TaiOffset: uint64(offset)}
	timing.Bounds.Upto = bounds
	if err := s.objects.Timings.Put(s.id, &timing); err != nil {
		return err
	}
	s.round, s.offset = timing.Round, offset
	return nil
}

// read fills in all but Gaps.
func (s *synonym) read(r *sfl.Reading) error {
	var tally swappingTally
	if err := s.objects.Tallies.LookupWithFlags(s.id, &tally, ebpf.LookupLock); err != nil {
		return err
	}
	for class, c := range tally.Classes {
		r.Classes[class] = sfl.Count{Packets: c.Packets, Octets: c.Octets}
	}
	r.Aggregates = tally.Aggregates
	if !s.timed {
		return nil
	}
	var sums arrivalSums
	if err := s.objects.Timed.LookupWithFlags(s.id, &sums, ebpf.LookupLock); err != nil {
		return err
	}
	// A change of the offset since rearm leaves the times in doubt.
	offset, err := readTAIOffset()
	if err == nil && offset == s.offset {
		r.Arrivals = sums.in(s.round, offset)
	}
	return err
}

func (s *synonym) delete() (err error) {
	for _, table := range []*ebpf.Map{s.objects.Tallies, s.objects.Timings, s.objects.Timed} {
		err = errors.Join(err, ignoreAbsent(table.Delete(s.id)))
	}
	return err
}
