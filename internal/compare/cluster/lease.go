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

// roster is who is in the cluster.
type roster struct {
	// dealt are the live instances of the newest version, in order. They own the partitions.
	dealt []string
	// mixed says that an instance of another version than this one's is live.
	mixed bool
	// lately has the instances of this version, and for how many rounds each has been
	// missing. It outlasts a wipe of the leases.
	lately map[string]int
}

// maxMissed rounds without an instance end the memory of it.
const maxMissed = 10

// with returns the roster after a round.
func (r *roster) with(self string, live []string) *roster {
	next := &roster{lately: map[string]int{}}
	for id, missed := range r.lately {
		if missed < maxMissed {
			next.lately[id] = missed + 1
		}
	}
	newest := 0
	for _, id := range live {
		newest = max(newest, versionOf(id))
		if versionOf(id) == versionOf(self) {
			next.lately[id] = 0
		} else {
			next.mixed = true
		}
	}
	next.dealt = slices.DeleteFunc(slices.Sorted(slices.Values(live)), func(id string) bool { return versionOf(id) < newest })
	return next
}

// share deals the partitions out, and runs this instance's. A lease is given up by
// letting it expire.
func (in *Instance) share(ctx context.Context) {
	var owners sync.WaitGroup
	defer owners.Wait()
	tenures := make([]tenure, in.bus.partitions)
	var renewals uint64
	for ok := true; ok; ok = pause(ctx, leaseRound) {
		live, leased, err := in.roll(ctx)
		if err != nil {
			return
		}
		dealt := in.enrol(live).dealt
		if n := in.renewals.Load(); n != renewals {
			renewals = n
			for p := range tenures {
				tenures[p].end() // its next owner finds out what is left
			}
		}
		var round sync.WaitGroup
		for p := range tenures {
			t, key := &tenures[p], subjectOf(partitionKey, p)
			round.Go(func() {
				if dealt[p%len(dealt)] != in.id || !in.hold(ctx, t, key, leased[key]) {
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

func (in *Instance) enrol(live []string) *roster {
	was := in.roster.Load()
	now := was.with(in.id, live)
	if now.mixed && !was.mixed {
		in.log.Warn("an instance of another version is live, so flows whose agents are not listed have no figures: finish the upgrade")
	}
	in.roster.Store(now)
	in.instances.Store(uint64(len(live)))
	return now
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
	const prefix = "$KV." + leaseBucket + "."
	var info *jetstream.StreamInfo
	err = in.bus.retry(ctx, "renewing the leases", func(ctx context.Context) error {
		_, err := in.bus.leases.Put(ctx, instanceKey+in.id, nil)
		if err == nil {
			info, err = in.bus.leaseStream.Info(ctx, jetstream.WithSubjectFilter(prefix+">"))
		}
		return err
	})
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
	return live, leased, nil
}

// hold takes or renews a lease, and takes it away from an older version. Without an
// answer, things stay as they are.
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
	if versionOf(string(entry.Value())) < versionOf(in.id) {
		t.revision, err = in.bus.leases.Put(ctx, key, []byte(in.id))
		return err == nil
	}
	t.revision = entry.Revision()
	return string(entry.Value()) == in.id
}
