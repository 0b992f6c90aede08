package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/throttle"
)

const (
	requestTimeout = 2 * time.Second
	retryPause     = 250 * time.Millisecond
	// pollPause is the wait at the end of a stream.
	pollPause = 200 * time.Millisecond
	// maxPayload keeps a message well under NATS's default limit of 1 MiB.
	maxPayload = 512 << 10
	// maxUncommitted is how often a message is sent again under an id that is in doubt.
	maxUncommitted = 8

	// codeIDInProcess is how later servers say what 2.10 says with sequence 0.
	codeIDInProcess jetstream.ErrorCode = 10158
)

var (
	errFenced      = errors.New("another instance has written to the partition, or its stream is new")
	errUncommitted = errors.New("the message is not stored yet")
)

// bus is the way to the streams. Its methods try again until their context ends.
// Streams are read by sequence number: a reader's place is part of its own state, and
// no consumer has to be made anew when a server dies. NATS counts the request for a
// message that is not there as an error, so readers first ask where the end is.
type bus struct {
	js jetstream.JetStream
	streams
	partitions int
	health     *health
	warnings   *throttle.Log
}

// retry returns nil, errFenced or the context's error.
func (b *bus) retry(ctx context.Context, what string, try func(context.Context) error) error {
	r := &request{what, time.Now()}
	defer b.health.ended(r)
	for {
		attempt, cancel := context.WithTimeout(ctx, requestTimeout)
		err := try(attempt)
		cancel()
		if err == nil {
			return nil
		}
		if codeOf(err) == jetstream.JSErrCodeStreamWrongLastSequence {
			return errFenced
		}
		b.health.failed(r, err)
		if !pause(ctx, retryPause) {
			return ctx.Err()
		}
		if !errors.Is(err, nats.ErrReconnectBufExceeded) { // that means no connection, whose cause is logged
			b.warnings.Warn("waiting for NATS", "while", what, "error", err)
		}
	}
}

// codeOf returns 0 for an error that is not JetStream's.
func codeOf(err error) jetstream.ErrorCode {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		return api.ErrorCode
	}
	return 0
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// publish returns once the message is stored. Its id keeps a second try from storing it twice.
//
// NATS 2.10 acknowledges a second try with sequence 0 while the first is undecided, and
// goes on doing so for minutes if an election has dropped the first. So the id is
// changed after a while. A second copy does no harm: either it is fenced, or it is of
// a chunk that no head lists, or it repeats reports.
func (b *bus) publish(ctx context.Context, subject string, data []byte, options ...jetstream.PublishOpt) (seq uint64, err error) {
	id, uncommitted := rand.Text(), 0
	err = b.retry(ctx, "publishing", func(ctx context.Context) error {
		ack, err := b.js.Publish(ctx, subject, data, append(slices.Clip(options), jetstream.WithMsgID(id))...)
		switch {
		case err == nil && ack.Sequence != 0:
			seq = ack.Sequence
			return nil
		case err != nil && codeOf(err) != codeIDInProcess:
			return err
		}
		uncommitted++
		if uncommitted%maxUncommitted == 0 {
			id = rand.Text()
		}
		return errUncommitted
	})
	return seq, err
}

func (b *bus) info(ctx context.Context, s jetstream.Stream) (info *jetstream.StreamInfo, err error) {
	err = b.retry(ctx, "reading", func(ctx context.Context) (err error) {
		info, err = s.Info(ctx)
		return err
	})
	return info, err
}

// next returns a subject's first message after a sequence number.
func (b *bus) next(ctx context.Context, s jetstream.Stream, subject string, after uint64) (*jetstream.RawStreamMsg, error) {
	return b.get(ctx, func(ctx context.Context) (*jetstream.RawStreamMsg, error) {
		return s.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(subject))
	})
}

func (b *bus) last(ctx context.Context, s jetstream.Stream, subject string) (*jetstream.RawStreamMsg, error) {
	return b.get(ctx, func(ctx context.Context) (*jetstream.RawStreamMsg, error) {
		return s.GetLastMsgForSubject(ctx, subject)
	})
}

// get returns a message with Sequence 0 if there is none.
func (b *bus) get(ctx context.Context, ask func(context.Context) (*jetstream.RawStreamMsg, error)) (m *jetstream.RawStreamMsg, err error) {
	err = b.retry(ctx, "reading", func(ctx context.Context) (err error) {
		m, err = ask(ctx)
		if errors.Is(err, jetstream.ErrMsgNotFound) {
			m, err = new(jetstream.RawStreamMsg), nil
		}
		return err
	})
	return m, err
}

// seek returns the sequence number after which a subject's messages were stored later than t.
func (b *bus) seek(ctx context.Context, s jetstream.Stream, subject string, t time.Time) (uint64, error) {
	info, err := b.info(ctx, s)
	if err != nil {
		return 0, err
	}
	low, high := max(info.State.FirstSeq, 1)-1, info.State.LastSeq
	for low < high {
		middle := low + (high-low)/2
		m, err := b.next(ctx, s, subject, middle)
		if err != nil {
			return 0, err
		}
		if m.Sequence == 0 || m.Time.After(t) {
			high = middle
		} else {
			low = m.Sequence
		}
	}
	return low, nil
}

func subjectOf(prefix string, partition int) string { return prefix + strconv.Itoa(partition) }
