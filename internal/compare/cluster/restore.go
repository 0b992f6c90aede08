package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/compare/correlate"
)

// These say why a replay could not tell which results are published already.
var (
	errCheckpointGone = errors.New("the checkpoint is gone")
	errBatchesGone    = errors.New("the reports that follow the checkpoint are gone")
	errResultsGone    = errors.New("the stream of results is newer than the checkpoint")
)

// restore goes on from the partition's checkpoint. Without one that it can use, it starts
// anew with the batches that can have had no results. The partition's latest message of
// results was stored at latest.
func (o *owner) restore(ctx context.Context, latest time.Time) error {
	results, err := o.bus.info(ctx, o.bus.results)
	if err != nil {
		return err
	}
	from := results.Created
	if o.published > 0 {
		from = latest
	}
	switch err := o.resumeSaved(ctx, results.Created); {
	case errors.Is(err, errCheckpointGone) && o.published == 0:
		// This is the partition's first owner.
	case errors.Is(err, codec.ErrVersion), errors.Is(err, codec.ErrDamaged):
		// An hour of batches may be as unreadable. The claim has just set the stream's last time.
		from = later(from, results.State.LastTime.Add(-unheardAfter))
		fallthrough
	case errors.Is(err, errCheckpointGone), errors.Is(err, errBatchesGone), errors.Is(err, errResultsGone):
		o.log.Warn("a checkpoint cannot be used, so counting starts anew", "partition", o.partition, "error", err)
	default:
		return err
	}
	o.startAnew(from)
	o.read, err = o.bus.seek(ctx, o.bus.records, o.batches(), from)
	return err
}

// startAnew waits for every instance that was seen lately. Each may have a backlog, and
// flows that were learned from one alone would lack the agents that report to the others.
func (o *owner) startAnew(from time.Time) {
	o.correlator = correlate.New(o.correlatorConfig())
	o.progress = progress{events: o.published, merger: merger{sources: map[string]source{}, stored: from}}
	roster := o.roster.Load()
	for id := range roster.lately {
		o.merger.sources[id] = source{}
	}
	if roster.mixed {
		o.unheardUntil = time.Now().Add(unheardAfter)
	}
}

// resumeSaved resumes the checkpoint, if the streams are still those that it was made from.
func (o *owner) resumeSaved(ctx context.Context, resultsMade time.Time) error {
	data, err := o.shelf.load(ctx)
	if err != nil {
		return err
	} else if data == nil {
		return errCheckpointGone
	}
	saved, err := decodeCheckpoint(data)
	if err != nil {
		return err
	}
	if err := o.awaitBatch(ctx, saved.upcoming); err != nil {
		return err
	}
	switch m, err := o.bus.next(ctx, o.bus.records, o.batches(), saved.read); {
	case err != nil:
		return err
	case !m.Time.Equal(saved.upcoming):
		return errBatchesGone
	case o.published == 0 && resultsMade.After(saved.upcoming):
		return errResultsGone
	}
	return o.resume(&saved)
}

// awaitBatch gives a new leader of the stream a moment to reach a time, so that a batch
// which it has yet to store is not taken for gone.
func (o *owner) awaitBatch(ctx context.Context, stored time.Time) error {
	for range failingPatience / pollPause {
		end, err := o.bus.last(ctx, o.bus.records, o.batches())
		if err != nil || !end.Time.Before(stored) {
			return err
		}
		pause(ctx, pollPause)
	}
	return nil
}

// resume takes a checkpoint whole, or changes nothing.
func (o *owner) resume(saved *checkpoint) error {
	correlator, err := correlate.Restore(o.correlatorConfig(), saved.snapshot)
	if err != nil {
		return err
	}
	o.correlator, o.progress = correlator, saved.progress
	o.published = max(o.published, o.events-uint64(len(o.unsent)))
	return nil
}
