package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/compare/correlate"
	"github.com/flowpm/flowpm/report"
)

// checkpointInterval is in the stream's running time.
const checkpointInterval = 30 * time.Second

// progress is how far an owner has got in the records stream.
// The same records then give the same events, so an event's number identifies it.
type progress struct {
	// read is the sequence number of the latest batch.
	read uint64
	// events counts those so far. The last of them are unsent.
	events uint64
	unsent []string // JSON
	merger merger
	now    time.Time
	// unheardUntil is when the reports that could not be read cease to matter.
	unheardUntil time.Time
}

// owner correlates one partition.
type owner struct {
	*Instance
	progress
	partition  int
	shelf      shelf
	correlator *correlate.Correlator
	configured *settings
	saved      time.Duration // as merger.running
	// published counts the events in the results stream, whose latest message for the
	// partition is at fence.
	published, fence uint64
}

// own runs a partition until ctx ends or another instance takes it.
func (in *Instance) own(ctx context.Context, partition int) error {
	o := &owner{Instance: in, partition: partition, shelf: shelf{bus: in.bus, subject: subjectOf(checkpointSubject, partition)}}
	latest, err := o.claim(ctx)
	if err != nil {
		return err
	}
	if err := o.restore(ctx, latest); err != nil {
		return err
	}
	in.log.Info("took a partition", "partition", partition)
	for ok := true; ok; ok = pause(ctx, pollPause) {
		if err := o.catchUp(ctx); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (o *owner) batches() string { return subjectOf(recordsSubject, o.partition) }

// catchUp takes the batches that the stream now has.
func (o *owner) catchUp(ctx context.Context) error {
	end, err := o.bus.last(ctx, o.bus.records, o.batches())
	if err != nil {
		return err
	}
	if end.Sequence <= o.read && end.Time.After(o.merger.stored) {
		return errBatchesGone
	}
	for o.read < end.Sequence {
		m, err := o.bus.next(ctx, o.bus.records, o.batches(), o.read)
		if err != nil || m.Sequence == 0 {
			return err
		}
		if err := o.step(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

// claim publishes no events, after which a former owner's publishing fails. It returns
// when the message before that was stored.
func (o *owner) claim(ctx context.Context) (latest time.Time, err error) {
	m, err := o.bus.last(ctx, o.bus.results, subjectOf(resultsSubject, o.partition))
	if err != nil {
		return latest, err
	}
	var last results[json.RawMessage]
	if m.Sequence != 0 {
		if err := json.Unmarshal(m.Data, &last); err != nil {
			return latest, fmt.Errorf("message %d of the results is not ours: delete it: %w", m.Sequence, err)
		}
	}
	o.fence, o.published = m.Sequence, last.First+uint64(len(last.Events))
	return m.Time, o.publish(ctx, nil)
}

func (o *owner) correlatorConfig() correlate.Config {
	return correlate.Config{
		Emit:   o.emit,
		Forget: func(name string) { o.note(event{Forget: name}) },
	}
}

func (o *owner) emit(iv report.Interval) {
	if o.now.Before(o.unheardUntil) {
		withhold(&iv, o.settings.Load().byName[iv.Flow])
	}
	o.note(event{Interval: &iv})
}

func (o *owner) note(e event) {
	text, err := json.Marshal(e)
	if err != nil {
		o.bus.warnings.Warn("a result cannot be encoded", "error", err)
		return
	}
	o.events, o.unsent = o.events+1, append(o.unsent, string(text))
}

// step takes one batch. New settings are not in the stream, so they wait for the
// end of a replay, and are in a checkpoint before they have any effect.
func (o *owner) step(ctx context.Context, m *jetstream.RawStreamMsg) error {
	b, err := decodeBatch(m.Data)
	if err != nil {
		o.bus.warnings.Warn("a batch of records was left out", "sequence", m.Sequence, "error", err)
		o.read, o.unheardUntil = m.Sequence, m.Time.Add(unheardAfter)
		o.merger.pass(m.Time)
		return nil
	}
	wanted := o.settings.Load()
	if o.events >= o.published && (wanted != o.configured || o.merger.running-o.saved >= checkpointInterval) {
		if o.now.IsZero() {
			o.now = earlier(b.Arrived, m.Time)
		}
		if err := o.save(ctx, wanted, m.Time); err != nil {
			return err
		}
	}
	o.read = m.Sequence
	for _, ready := range o.merger.add(b, m.Time) {
		o.correlate(ready)
	}
	return o.flush(ctx)
}

// save puts the wanted settings into effect, and writes a checkpoint.
func (o *owner) save(ctx context.Context, wanted *settings, upcoming time.Time) error {
	if wanted != o.configured {
		o.correlator.SetMaxFlows(wanted.maxFlows)
		o.correlator.Configure(o.now, wanted.plans[o.partition])
	}
	o.configured, o.saved = wanted, o.merger.running
	p := checkpoint{o.progress, upcoming, o.correlator.Snapshot()}
	return o.shelf.save(ctx, p.encode())
}

func (o *owner) correlate(b batch) {
	if b.Arrived.After(o.now) {
		o.now = b.Arrived
	}
	o.correlator.Advance(o.now)
	for i := range b.Records {
		r := &b.Records[i]
		if err := o.correlator.Add(o.now, r); err != nil {
			o.refused.Add(1)
			o.bus.warnings.Warn("a report is past a limit", "agent", r.Agent, "flow", r.Flow)
		}
	}
}

// flush publishes the events that the results stream lacks.
func (o *owner) flush(ctx context.Context) error {
	for o.published < o.events {
		var events []json.RawMessage
		size := 0
		for _, text := range o.unsent[uint64(len(o.unsent))-(o.events-o.published):] {
			size += len(text)
			if size > maxPayload && len(events) > 0 {
				break
			}
			events = append(events, json.RawMessage(text))
		}
		if err := o.publish(ctx, events); err != nil {
			return err
		}
	}
	o.unsent = nil
	return nil
}

func (o *owner) publish(ctx context.Context, events []json.RawMessage) error {
	data, err := json.Marshal(results[json.RawMessage]{First: o.published, Events: events})
	if err != nil {
		return err
	}
	subject := subjectOf(resultsSubject, o.partition)
	o.fence, err = o.bus.publish(ctx, subject, data, jetstream.WithExpectLastSequencePerSubject(o.fence))
	o.published += uint64(len(events))
	return err
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
