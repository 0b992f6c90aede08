package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/report"
)

// results is a message of the results stream.
type results[E event | json.RawMessage] struct {
	// First is the number of the first event, counted from 0 in each partition.
	First  uint64 `json:"first"`
	Events []E    `json:"events"`
}

// event is a result, or the name of a flow that has had its last.
type event struct {
	Interval *report.Interval `json:"interval,omitempty"`
	Forget   string           `json:"forget,omitempty"`
}

// placeEvery is how many messages may be passed on again after a crash.
const placeEvery = 16

// clockSlack is how far apart the servers' clocks may be.
const clockSlack = 500 * time.Millisecond

const allResults = resultsSubject + "*"

// place is how far an instance has followed the results. A sequence number alone would
// not do, since a stream that is made anew uses the same ones again.
type place struct {
	seq uint64
	// by is a time of the servers'. No message up to seq was stored later.
	by time.Time
}

// fits reports whether a stream may be the one that the place is in.
func (p place) fits(s *jetstream.StreamState) bool {
	newer := func(seq uint64, stored time.Time) bool { return s.Msgs > 0 && seq <= p.seq && stored.After(p.by) }
	return !newer(s.FirstSeq, s.FirstTime) && !newer(s.LastSeq, s.LastTime)
}

// findPlace returns where this instance stopped following. If it has no place, it takes
// all of a stream that has lost nothing, as that may have been made while it was away.
func (in *Instance) findPlace(ctx context.Context) (place, error) {
	saved, found, err := in.loadPlace(ctx)
	if err != nil {
		return place{}, err
	}
	if found {
		return in.relocate(ctx, saved)
	}
	info, err := in.bus.info(ctx, in.bus.results)
	if err != nil || info.State.FirstSeq <= 1 {
		return place{}, err
	}
	in.log.Warn("this instance is new or was long away, so it follows the results from their end")
	return place{info.State.LastSeq, info.State.LastTime}, nil
}

// relocate moves a place back to the first message that was stored after it.
func (in *Instance) relocate(ctx context.Context, p place) (place, error) {
	seq, err := in.bus.seek(ctx, in.bus.results, allResults, p.by)
	if err == nil && seq < p.seq {
		in.gap("the stream of results was made anew, so any that had yet to be followed are lost")
		p.seq = seq
	}
	return p, err
}

func (in *Instance) loadPlace(ctx context.Context) (p place, found bool, err error) {
	err = in.bus.retry(ctx, "finding the place in the results", func(ctx context.Context) error {
		entry, err := in.bus.places.Get(ctx, in.name)
		if errors.Is(err, jetstream.ErrKeyNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		seq, damage := strconv.ParseUint(string(entry.Value()), 10, 64)
		p, found = place{seq, entry.Created().Add(clockSlack)}, damage == nil
		return nil
	})
	return p, found, err
}

// savePlace has one try even if ctx has ended, so that a clean stop repeats no result.
func (in *Instance) savePlace(ctx context.Context, p place) error {
	return in.bus.retry(ctx, "saving the place in the results", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestTimeout)
		defer cancel()
		_, err := in.bus.places.PutString(ctx, in.name, strconv.FormatUint(p.seq, 10))
		return err
	})
}

// follow passes on the results after a place, until ctx ends. It looks at the stream
// between reading messages and passing them on, and so never passes any from a new
// stream while its place is in the old one.
func (in *Instance) follow(ctx context.Context, at place, emit func(report.Interval), forget func(string)) error {
	var run []*jetstream.RawStreamMsg
	for saved := uint64(math.MaxUint64); ; {
		info, err := in.bus.info(ctx, in.bus.results)
		if err != nil {
			return err
		}
		if !at.fits(&info.State) {
			run = nil
			at, err = in.relocate(ctx, at)
			if err != nil {
				return err
			}
		}
		for _, m := range run {
			if m.Sequence > at.seq+1 {
				in.gap("results expired or were deleted before they could be followed", "messages", m.Sequence-at.seq-1)
			}
			at = place{m.Sequence, later(at.by, m.Time)}
			in.pass(m, emit, forget)
		}
		if at.seq != saved {
			if err := in.savePlace(ctx, at); err != nil {
				return err
			}
			saved = at.seq
		}
		run, err = in.readRun(ctx, at.seq, &info.State)
		if err != nil {
			return err
		}
	}
}

// readRun returns the next few messages, or pauses if there are none.
func (in *Instance) readRun(ctx context.Context, after uint64, s *jetstream.StreamState) (run []*jetstream.RawStreamMsg, err error) {
	for s.Msgs > 0 && after < s.LastSeq && len(run) < placeEvery {
		m, err := in.bus.next(ctx, in.bus.results, allResults, after)
		if err != nil {
			return nil, err
		}
		if m.Sequence == 0 {
			break
		}
		run, after = append(run, m), m.Sequence
	}
	if len(run) == 0 && !pause(ctx, pollPause) {
		return nil, ctx.Err()
	}
	return run, nil
}

// gap tells of results that this instance may never have.
func (in *Instance) gap(message string, args ...any) {
	in.gaps.Add(1)
	in.log.Warn(message, args...)
}

func (in *Instance) pass(m *jetstream.RawStreamMsg, emit func(report.Interval), forget func(string)) {
	var r results[event]
	if err := json.Unmarshal(m.Data, &r); err != nil {
		in.bus.warnings.Warn("a message of results was left out", "sequence", m.Sequence, "error", err)
		return
	}
	for _, e := range r.Events {
		if e.Interval != nil {
			in.followed.Add(1)
			emit(*e.Interval)
		} else {
			forget(e.Forget)
		}
	}
}
