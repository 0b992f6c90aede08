package cluster

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	leaseBucket = "FPM_LEASES"
	leaseTTL    = 6 * time.Second
	leaseRound  = time.Second

	instanceKey  = "instance."
	partitionKey = "partition."
)

// tenure is the running of one partition. Leases only keep instances from doing the
// same work: it is the fence in the results stream that keeps results right.
type tenure struct {
	revision uint64
	cancel   context.CancelFunc
}

// share deals the partitions out to the live instances, in the order of their keys,
// and runs this one's. A lease is given up by letting it expire.
func (in *Instance) share(ctx context.Context) {
	var owners sync.WaitGroup
	defer owners.Wait()
	tenures := make([]tenure, in.bus.partitions)
	for ok := true; ok; ok = pause(ctx, leaseRound) {
		live, leased, err := in.roll(ctx)
		if err != nil {
			continue // the owners meet the same trouble, and tell of it
		}
		var round sync.WaitGroup
		for p := range tenures {
			t, key := &tenures[p], subjectOf(partitionKey, p)
			round.Go(func() {
				if live[p%len(live)] != in.id || !in.hold(ctx, t, key, leased[key]) {
					t.end()
				} else if t.cancel == nil {
					var owning context.Context
					owning, t.cancel = context.WithCancel(ctx)
					owners.Go(func() { in.keep(owning, p) })
				}
			})
		}
		round.Wait()
	}
}

func (t *tenure) end() {
	if t.cancel != nil {
		t.cancel()
	}
	*t = tenure{}
}

// keep starts again from the checkpoint after a fault, for as long as the lease lasts.
func (in *Instance) keep(ctx context.Context, partition int) {
	in.owned.Add(1)
	defer in.owned.Add(-1)
	for {
		err := in.own(ctx, partition)
		if !pause(ctx, 2*leaseRound) {
			return
		}
		in.log.Warn("replaying a partition", "partition", partition, "error", err)
	}
}

// roll renews this instance's key, and lists the instances and the leases.
func (in *Instance) roll(ctx context.Context) (live []string, leased map[string]bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if _, err := in.bus.leases.Put(ctx, instanceKey+in.id, nil); err != nil {
		return nil, nil, err
	}
	const prefix = "$KV." + leaseBucket + "."
	info, err := in.bus.leaseStream.Info(ctx, jetstream.WithSubjectFilter(prefix+">"))
	if err != nil {
		return nil, nil, err
	}
	live, leased = []string{in.id}, map[string]bool{}
	for subject := range info.State.Subjects {
		if id, ok := strings.CutPrefix(subject, prefix+instanceKey); !ok {
			leased[strings.TrimPrefix(subject, prefix)] = true
		} else if id != in.id {
			live = append(live, id)
		}
	}
	slices.Sort(live)
	in.instances.Store(uint64(len(live)))
	return live, leased, nil
}

// hold takes or renews a lease. Without an answer, things stay as they are.
func (in *Instance) hold(ctx context.Context, t *tenure, key string, leased bool) bool {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var err error
	switch {
	case !leased:
		t.revision, err = in.bus.leases.Create(ctx, key, []byte(in.id))
	case t.revision != 0:
		t.revision, err = in.bus.leases.Update(ctx, key, []byte(in.id), t.revision)
	default:
		err = jetstream.ErrKeyExists
	}
	if err == nil {
		return true
	}
	entry, err := in.bus.leases.Get(ctx, key)
	if err != nil {
		return t.cancel != nil
	}
	t.revision = entry.Revision()
	return string(entry.Value()) == in.id
}
