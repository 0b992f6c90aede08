package cluster

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"io"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/codec"
)

const maxCheckpoint = 1 << 30 // bytes

// shelf keeps a partition's latest checkpoint: its chunks, and then a head that lists
// them, so that one which is half written is never seen.
type shelf struct {
	*bus
	subject string
	head    uint64
}

func (s *shelf) save(ctx context.Context, data []byte) error {
	var packed bytes.Buffer
	w, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed) // the level is valid, and a buffer cannot fail
	_, _ = w.Write(data)
	_ = w.Close()
	var chunks []uint64
	for chunk := range slices.Chunk(packed.Bytes(), maxPayload) {
		seq, err := s.publish(ctx, s.subject+".chunk", chunk)
		if err != nil {
			return err
		}
		chunks = append(chunks, seq)
	}
	list, err := json.Marshal(chunks)
	if err != nil {
		return err
	}
	s.head, err = s.publish(ctx, s.subject+".head", list, jetstream.WithExpectLastSequencePerSubject(s.head))
	if err != nil {
		return err
	}
	if chunks[0] == 1 {
		return nil // nothing is older, and NATS takes a purge up to 1 to mean another thing
	}
	return s.retry(ctx, "removing a checkpoint", func(ctx context.Context) error {
		return s.checkpoints.Purge(ctx, jetstream.WithPurgeSubject(s.subject+".*"), jetstream.WithPurgeSequence(chunks[0]))
	})
}

// load returns nil if there is no checkpoint.
func (s *shelf) load(ctx context.Context) ([]byte, error) {
	head, err := s.last(ctx, s.checkpoints, s.subject+".head")
	if err != nil || head.Sequence == 0 {
		return nil, err
	}
	s.head = head.Sequence
	var chunks []uint64
	if json.Unmarshal(head.Data, &chunks) != nil {
		return nil, codec.ErrDamaged
	}
	var packed bytes.Buffer
	for _, seq := range chunks {
		m, err := s.next(ctx, s.checkpoints, s.subject+".chunk", seq-1)
		if err != nil {
			return nil, err
		}
		packed.Write(m.Data)
	}
	r, err := gzip.NewReader(&packed)
	if err != nil {
		return nil, codec.ErrDamaged
	}
	data, err := io.ReadAll(io.LimitReader(r, maxCheckpoint))
	if err != nil {
		return nil, codec.ErrDamaged
	}
	return data, nil
}
