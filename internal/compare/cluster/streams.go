package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	defaultPartitions = 16
	defaultReplicas   = 3
	// serverPatience is how long a new stream waits for a third server, which may be starting.
	serverPatience = 30 * time.Second

	recordsAge = time.Hour
	resultsAge = 6 * time.Hour

	// tendInterval is the time between checks that the streams are there.
	tendInterval = time.Second
)

// Each subject is followed by a partition's number.
const (
	recordsSubject    = "fpm.records."
	resultsSubject    = "fpm.results."
	checkpointSubject = "fpm.checkpoints."
)

// These are JetStream's refusals of a number of replicas.
const (
	codeTooFewServers jetstream.ErrorCode = 10005
	codeNoResources   jetstream.ErrorCode = 10023
	codeNotClustered  jetstream.ErrorCode = 10074
)

var errPartitions = errors.New("the number of partitions is fixed at the cluster's first start")

// streams are the cluster's streams and buckets. Each is known by its name, so these
// stay good when one is made anew.
type streams struct {
	records, results, checkpoints jetstream.Stream
	leases, places                jetstream.KeyValue
	leaseStream                   jetstream.Stream
}

// births says when the streams that an owner depends on were made. Some servers change
// such a time when they restart, so a change is only a reason to look again.
type births [3]int64

func (s *streams) births() (b births) {
	for i, stream := range []jetstream.Stream{s.records, s.results, s.checkpoints} {
		b[i] = stream.CachedInfo().Created.UnixNano()
	}
	return b
}

// replicas is the least number of copies of a stream.
func (s *streams) replicas() int {
	copies := func(of jetstream.Stream) int { return of.CachedInfo().Config.Replicas }
	return min(copies(s.records), copies(s.results), copies(s.checkpoints), copies(s.leaseStream))
}

// keeper finds the streams and buckets, and makes those that are missing.
type keeper struct {
	*Instance
	// shortSince is when NATS first had too few servers for a stream that is still missing.
	shortSince time.Time
}

// open returns once all the streams are there.
func (k *keeper) open(ctx context.Context) (s streams, err error) {
	layout := fmt.Sprintf("partitions = %d", k.bus.partitions)
	err = k.bus.retry(ctx, "opening the streams", func(ctx context.Context) (err error) {
		s, err = k.find(ctx, layout)
		return err
	})
	if err != nil {
		return s, err
	}
	k.shortSince = time.Time{}
	if found := s.records.CachedInfo().Config.Description; found != layout {
		return s, fmt.Errorf("%w: set %s in [cluster]", errPartitions, found)
	}
	k.noteReplicas(&s)
	return s, nil
}

// tend opens the streams again and again, and so makes them anew if they are wiped. It
// counts the times that they seem to be new.
func (k *keeper) tend(ctx context.Context, known births) error {
	for pause(ctx, tendInterval) {
		s, err := k.open(ctx)
		if err != nil {
			return err
		}
		if s.births() != known {
			known = s.births()
			k.renewals.Add(1)
		}
	}
	return nil
}

func (k *keeper) find(ctx context.Context, layout string) (s streams, err error) {
	js := k.bus.js
	stream := func(to *jetstream.Stream, name, subject string, age time.Duration) {
		if err != nil {
			return
		}
		*to, err = js.Stream(ctx, name)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			err = k.create(name, func(replicas int) (err error) {
				*to, err = js.CreateStream(ctx, jetstream.StreamConfig{
					Name: name, Description: layout, Subjects: []string{subject + ">"}, MaxAge: age, Replicas: replicas,
				})
				return err
			})
		}
	}
	bucket := func(to *jetstream.KeyValue, name string, ttl time.Duration) {
		if err != nil {
			return
		}
		*to, err = js.KeyValue(ctx, name)
		if errors.Is(err, jetstream.ErrBucketNotFound) {
			err = k.create(name, func(replicas int) (err error) {
				*to, err = js.CreateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: name, TTL: ttl, Replicas: replicas})
				return err
			})
		}
	}
	// The records come after the results, as an owner passes over batches that are older than those.
	stream(&s.results, "FPM_RESULTS", resultsSubject, resultsAge)
	stream(&s.checkpoints, "FPM_CHECKPOINTS", checkpointSubject, 0)
	stream(&s.records, "FPM_RECORDS", recordsSubject, recordsAge)
	bucket(&s.places, "FPM_PLACES", resultsAge)
	bucket(&s.leases, leaseBucket, leaseTTL)
	if err == nil {
		s.leaseStream, err = js.Stream(ctx, "KV_"+leaseBucket)
	}
	return s, err
}

// create makes a stream with the configured replicas, or else with as many as NATS can
// give. Only asking tells that: one URL may hide many servers, which need not name each other.
func (k *keeper) create(name string, with func(replicas int) error) error {
	err := with(cmp.Or(k.config.Replicas, defaultReplicas))
	if k.config.Replicas == 0 {
		switch codeOf(err) {
		case codeNotClustered:
			err = with(1)
		case codeTooFewServers, codeNoResources:
			if k.shortSince.IsZero() {
				k.shortSince = time.Now()
			}
			if len(k.config.NATS) == 2 || time.Since(k.shortSince) >= serverPatience {
				err = with(2)
			}
		default:
		}
	}
	if err != nil {
		return fmt.Errorf("making %s: %w", name, err)
	}
	k.log.Info("made a stream that was missing", "stream", name)
	return nil
}

// noteReplicas warns of streams that were made with too few copies. It leaves them so,
// since older servers can lose a stream's messages as they add copies.
func (k *keeper) noteReplicas(s *streams) {
	have, wanted := s.replicas(), k.config.Replicas
	if group := s.results.CachedInfo().Cluster; wanted == 0 && group != nil && group.Name != "" {
		wanted = defaultReplicas
	}
	if k.replicas.Swap(uint64(have)) != uint64(have) && have < wanted {
		k.log.Warn("a stream has too few replicas: raise them with `nats stream edit --replicas`, or set replicas in [cluster]",
			"replicas", have, "wanted", wanted)
	}
}
