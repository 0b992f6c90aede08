package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/throttle"
)

const (
	defaultPartitions = 16
	defaultReplicas   = 3

	requestTimeout = 2 * time.Second
	retryPause     = 250 * time.Millisecond
	// pollPause is the wait at the end of a stream.
	pollPause = 200 * time.Millisecond
	// maxPayload keeps a message well under NATS's default limit of 1 MiB.
	maxPayload = 512 << 10

	recordsAge = time.Hour
	resultsAge = 6 * time.Hour
)

// Each subject is followed by a partition's number.
const (
	recordsSubject    = "fpm.records."
	resultsSubject    = "fpm.results."
	checkpointSubject = "fpm.checkpoints."
)

var (
	errFenced     = errors.New("another instance has written to the partition")
	errPartitions = errors.New("the number of partitions is fixed at the cluster's first start")
)

// bus is the cluster's streams and buckets. Its methods try again until their
// context ends. Streams are read by sequence number: a reader's place is part of its
// own state, and no consumer has to be made anew when a server dies.
type bus struct {
	js                            jetstream.JetStream
	records, results, checkpoints jetstream.Stream
	leases, places                jetstream.KeyValue
	leaseStream                   jetstream.Stream
	partitions                    int
	warnings                      *throttle.Log
}

// connect does not wait for a server to answer.
func connect(c config.Cluster, log *slog.Logger) (*nats.Conn, error) {
	connected := func(nc *nats.Conn) { log.Info("connected to NATS", "server", nc.ConnectedAddr()) }
	warnings := throttle.New(log)
	options := []nats.Option{
		nats.Name("fpm-mcp"), nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(time.Second), nats.ReconnectBufSize(-1), nats.PingInterval(2 * time.Second),
		nats.ConnectHandler(connected), nats.ReconnectHandler(connected),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) { warnings.Warn("cannot connect to NATS", "error", err) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { warnings.Warn("NATS objects", "error", err) }),
	}
	if c.Credentials != "" {
		options = append(options, nats.UserCredentials(c.Credentials))
	}
	if c.CA != "" {
		options = append(options, nats.RootCAs(c.CA))
	}
	if c.Cert != "" {
		options = append(options, nats.ClientCert(c.Cert, c.Key))
	}
	// A comma in a password would split its URL.
	urls := strings.ReplaceAll(strings.ReplaceAll(strings.Join(c.NATS, "\n"), ",", "%2C"), "\n", ",")
	nc, err := nats.Connect(urls, options...)
	if err != nil {
		return nil, fmt.Errorf("[cluster]: %w", err)
	}
	return nc, nil
}

// open finds the streams and buckets, and makes those that are missing.
func (b *bus) open(ctx context.Context, c config.Cluster) error {
	layout := fmt.Sprintf("partitions = %d", b.partitions)
	err := b.retry(ctx, "opening the streams", func(ctx context.Context) (err error) {
		replicas := cmp.Or(c.Replicas, min(defaultReplicas, max(len(c.NATS), len(b.js.Conn().Servers()))))
		stream := func(to *jetstream.Stream, name, subject string, age time.Duration) {
			if err != nil {
				return
			}
			*to, err = b.js.Stream(ctx, name)
			if errors.Is(err, jetstream.ErrStreamNotFound) {
				*to, err = b.js.CreateStream(ctx, jetstream.StreamConfig{
					Name: name, Description: layout, Subjects: []string{subject + ">"}, MaxAge: age, Replicas: replicas,
				})
			}
		}
		bucket := func(to *jetstream.KeyValue, name string, ttl time.Duration) {
			if err != nil {
				return
			}
			*to, err = b.js.KeyValue(ctx, name)
			if errors.Is(err, jetstream.ErrBucketNotFound) {
				*to, err = b.js.CreateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: name, TTL: ttl, Replicas: replicas})
			}
		}
		stream(&b.records, "FPM_RECORDS", recordsSubject, recordsAge)
		stream(&b.results, "FPM_RESULTS", resultsSubject, resultsAge)
		stream(&b.checkpoints, "FPM_CHECKPOINTS", checkpointSubject, 0)
		bucket(&b.leases, leaseBucket, leaseTTL)
		bucket(&b.places, "FPM_PLACES", resultsAge)
		if err == nil {
			b.leaseStream, err = b.js.Stream(ctx, "KV_"+leaseBucket)
		}
		return err
	})
	if err == nil && b.records.CachedInfo().Config.Description != layout {
		return fmt.Errorf("%w: set %s in [cluster]", errPartitions, b.records.CachedInfo().Config.Description)
	}
	return err
}

// retry returns nil, errFenced or the context's error.
func (b *bus) retry(ctx context.Context, what string, try func(context.Context) error) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, requestTimeout)
		err := try(attempt)
		cancel()
		if err == nil {
			return nil
		}
		if api, ok := errors.AsType[*jetstream.APIError](err); ok && api.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequence {
			return errFenced
		}
		if !pause(ctx, retryPause) {
			return ctx.Err()
		}
		b.warnings.Warn("waiting for NATS", "while", what, "error", err)
	}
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

func (b *bus) publish(ctx context.Context, subject string, data []byte, options ...jetstream.PublishOpt) (seq uint64, err error) {
	err = b.retry(ctx, "publishing", func(ctx context.Context) error {
		ack, err := b.js.Publish(ctx, subject, data, options...)
		if err == nil {
			seq = ack.Sequence
		}
		return err
	})
	return seq, err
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

func subjectOf(prefix string, partition int) string { return prefix + strconv.Itoa(partition) }
