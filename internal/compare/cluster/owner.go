package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/codec"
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
	if err := o.claim(ctx); err != nil {
		return err
	}
	if err := o.restore(ctx); err != nil {
		return err
	}
	in.log.Info("took a partition", "partition", partition)
	for {
		m, err := o.bus.next(ctx, o.bus.records, subjectOf(recordsSubject, partition), o.read)
		if err != nil {
			return err
		}
		if m.Sequence == 0 {
			pause(ctx, pollPause)
		} else if err := o.step(ctx, m); err != nil {
			return err
		}
	}
}

// claim publishes no events, after which a former owner's publishing fails.
func (o *owner) claim(ctx context.Context) error {
	m, err := o.bus.last(ctx, o.bus.results, subjectOf(resultsSubject, o.partition))
	if err != nil {
		return err
	}
	var last results[json.RawMessage]
	if m.Sequence != 0 {
		if err := json.Unmarshal(m.Data, &last); err != nil {
			return fmt.Errorf("message %d of the results is not ours: delete it: %w", m.Sequence, err)
		}
	}
	o.fence, o.published = m.Sequence, last.First+uint64(len(last.Events))
	return o.publish(ctx, nil)
}

// restore goes on from the partition's checkpoint, or from the stream's start if it has
// never had one.
func (o *owner) restore(ctx context.Context) error {
	o.correlator, o.progress = correlate.New(o.correlatorConfig()), progress{events: o.published, merger: merger{sources: map[string]source{}}}
	data, err := o.shelf.load(ctx)
	if data != nil {
		err = o.resume(data)
	}
	if !errors.Is(err, codec.ErrVersion) && !errors.Is(err, codec.ErrDamaged) {
		return err
	}
	// Without the checkpoint, a replay could not tell which results are published already.
	o.log.Warn("a checkpoint cannot be used, so counting starts anew", "partition", o.partition, "error", err)
	m, err := o.bus.last(ctx, o.bus.records, subjectOf(recordsSubject, o.partition))
	if err == nil {
		o.read = m.Sequence
	}
	return err
}

// resume takes a checkpoint whole, or changes nothing.
func (o *owner) resume(data []byte) error {
	saved, err := decodeCheckpoint(data)
	if err != nil {
		return err
	}
	correlator, err := correlate.Restore(o.correlatorConfig(), saved.snapshot)
	if err != nil {
		return err
	}
	o.correlator, o.progress = correlator, saved.progress
	o.published = max(o.published, o.events-uint64(len(o.unsent)))
	return nil
}

func (o *owner) correlatorConfig() correlate.Config {
	return correlate.Config{
		Emit:   func(iv report.Interval) { o.note(event{Interval: &iv}) },
		Forget: func(name string) { o.note(event{Forget: name}) },
	}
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
		o.read = m.Sequence
		return nil
	}
	wanted := o.settings.Load()
	if o.events >= o.published && (wanted != o.configured || o.merger.running-o.saved >= checkpointInterval) {
		if o.now.IsZero() {
			o.now = earlier(b.Arrived, m.Time)
		}
		if err := o.save(ctx, wanted); err != nil {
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
func (o *owner) save(ctx context.Context, wanted *settings) error {
	if wanted != o.configured {
		o.correlator.SetMaxFlows(wanted.maxFlows)
		o.correlator.Configure(o.now, wanted.plans[o.partition])
	}
	o.configured, o.saved = wanted, o.merger.running
	p := checkpoint{o.progress, o.correlator.Snapshot()}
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
	o.fence, err = o.bus.publish(ctx, subject, data, jetstream.WithExpectLastSequencePerSubject(o.fence),
		jetstream.WithMsgID(fmt.Sprint(o.id, subject, "/", o.fence, "/", len(events))))
	o.published += uint64(len(events))
	return err
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
