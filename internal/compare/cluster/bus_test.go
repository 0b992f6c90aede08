package cluster

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/throttle"
)

func quietInstance() *Instance {
	log := slog.New(slog.DiscardHandler)
	in := &Instance{id: newID(), log: log, bus: &bus{health: newHealth(), warnings: throttle.New(log)}}
	in.roster.Store(new(roster))
	in.settings.Store(new(settings))
	return in
}

// scriptedAcks answers each publication with the next sequence number of a list.
type scriptedAcks struct {
	jetstream.JetStream
	left []uint64
}

func (s *scriptedAcks) Publish(context.Context, string, []byte, ...jetstream.PublishOpt) (*jetstream.PubAck, error) {
	ack := &jetstream.PubAck{Sequence: s.left[0], Duplicate: true}
	s.left = s.left[1:]
	return ack, nil
}

func TestAnAcknowledgementWithSequence0IsNoCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := quietInstance().bus
		b.js = &scriptedAcks{left: append(make([]uint64, 2*maxUncommitted), 7)}
		if seq, err := b.publish(t.Context(), "s", nil); seq != 7 || err != nil {
			t.Errorf("got sequence %d, %v", seq, err)
		}
	})
}

func TestARequestIsTroubleOnlyWhileItKeepsFailing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := quietInstance().bus
		want := func(cause string) {
			t.Helper()
			if err := b.health.trouble(); (err == nil) != (cause == "") || err != nil && !strings.Contains(err.Error(), cause) {
				t.Errorf("the trouble is %v, want %q", err, cause)
			}
		}
		want("not connected")
		b.health.setLink(nil)
		want("not open")
		b.health.setJoined()
		cured := time.Now().Add(time.Minute)
		go func() {
			_ = b.retry(t.Context(), "publishing", func(context.Context) error {
				if time.Now().Before(cured) {
					return nats.ErrTimeout
				}
				return nil
			})
		}()
		time.Sleep(3 * time.Second)
		want("")
		time.Sleep(3 * time.Second)
		want("while publishing")
		b.health.objected(nats.ErrPermissionViolation)
		want("permissions")
		time.Sleep(time.Minute)
		want("")
	})
}

func TestAStreamGetsAsManyReplicasAsNATSCanGive(t *testing.T) {
	for name, c := range map[string]struct {
		urls, configured int
		// These are the servers that are up at each try. The tries are 20 s apart.
		servers, want []int
	}{
		"a lone server":          {1, 0, []int{1}, []int{1}},
		"five behind one URL":    {1, 0, []int{5}, []int{3}},
		"a third that is late":   {1, 0, []int{2, 2, 3}, []int{0, 0, 3}},
		"two behind one URL":     {1, 0, []int{2, 2, 2}, []int{0, 0, 2}},
		"two that are listed":    {2, 0, []int{2}, []int{2}},
		"fewer than are ordered": {1, 3, []int{1, 2, 2, 2}, []int{0, 0, 0, 0}},
	} {
		synctest.Test(t, func(t *testing.T) {
			k := keeper{Instance: quietInstance()}
			k.config = config.Cluster{NATS: make([]string, c.urls), Replicas: c.configured}
			got := make([]int, len(c.servers))
			for i, servers := range c.servers {
				_ = k.create("S", func(replicas int) error {
					switch {
					case replicas <= servers:
						got[i] = replicas
						return nil
					case servers == 1:
						return &jetstream.APIError{ErrorCode: 10074}
					}
					return &jetstream.APIError{ErrorCode: 10005}
				})
				time.Sleep(20 * time.Second)
			}
			if !slices.Equal(got, c.want) {
				t.Errorf("%s: the tries made %d replicas, want %d", name, got, c.want)
			}
		})
	}
}

func TestAPlaceFitsOnlyItsOwnStream(t *testing.T) {
	at := place{seq: 10, by: epoch}
	for name, c := range map[string]struct {
		first, last     uint64
		firstAt, lastAt time.Duration
		fits            bool
	}{
		"with more to follow":       {1, 20, -9, 9, true},
		"from a leader that lags":   {1, 8, -9, -2, true},
		"expired past the place":    {15, 20, 5, 9, true},
		"new and shorter":           {1, 3, 5, 9, false},
		"new and longer":            {1, 20, 5, 9, false},
		"restored, and then longer": {1, 9, -9, 5, false},
	} {
		s := jetstream.StreamState{Msgs: 1, FirstSeq: c.first, LastSeq: c.last, FirstTime: epoch.Add(c.firstAt), LastTime: epoch.Add(c.lastAt)}
		if at.fits(&s) != c.fits {
			t.Errorf("a stream %s: fits is not %t", name, c.fits)
		}
	}
}
