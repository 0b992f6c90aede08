package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"strconv"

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

// place returns where this instance stopped following, or else the stream's end.
func (in *Instance) place(ctx context.Context) (seq uint64, err error) {
	err = in.bus.retry(ctx, "finding the latest result", func(ctx context.Context) error {
		info, err := in.bus.results.Info(ctx)
		if err != nil {
			return err
		}
		seq = info.State.LastSeq
		entry, err := in.bus.places.Get(ctx, in.name)
		if errors.Is(err, jetstream.ErrKeyNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		if stopped, err := strconv.ParseUint(string(entry.Value()), 10, 64); err == nil {
			seq = min(seq, stopped)
		}
		return nil
	})
	return seq, err
}

func (in *Instance) savePlace(ctx context.Context, seq uint64) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestTimeout)
	defer cancel()
	_, _ = in.bus.places.PutString(ctx, in.name, strconv.FormatUint(seq, 10)) // the next will make up for it
}

// follow passes on the results after a sequence number, until ctx ends.
func (in *Instance) follow(ctx context.Context, seq uint64, emit func(report.Interval), forget func(string)) {
	defer func() { in.savePlace(ctx, seq) }()
	for unsaved := 0; ; {
		m, err := in.bus.next(ctx, in.bus.results, resultsSubject+"*", seq)
		if err != nil {
			return
		}
		if m.Sequence != 0 {
			seq, unsaved = m.Sequence, unsaved+1
			in.pass(m, emit, forget)
		}
		if unsaved >= placeEvery || unsaved > 0 && m.Sequence == 0 {
			in.savePlace(ctx, seq)
			unsaved = 0
		}
		if m.Sequence == 0 {
			pause(ctx, pollPause)
		}
	}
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
