package e2e

import (
	"encoding/json"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/clusterlab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestAClusterInstanceSaysWhenItCannotReachItsStreams(t *testing.T) {
	r := newClusterRig(t)
	p := r.instance(0, "partitions = 1")
	r.awaitTrouble(0, "not connected to nats")
	p.WaitLog("the streams cannot be reached")

	plain := r.server("-a", "127.0.0.1", "-p", "4220")
	r.awaitTrouble(0, "opening the streams")
	plain.Kill()

	server := r.loneServer()
	r.awaitWell(0)
	r.awaitMetrics(0, "flowpm_cluster_replicas 1", "flowpm_cluster_gaps_total 0", "flowpm_cluster_dropped_records_total 0")
	p.WaitLog("the streams can be reached again")

	server.Signal(syscall.SIGSTOP)
	r.awaitTrouble(0, "nats")
	server.Signal(syscall.SIGCONT)
	r.awaitWell(0)
	p.Stop()
}

func TestAnIdleClusterMakesNoAPIErrors(t *testing.T) {
	r := newClusterRig(t)
	r.loneServer()
	p := r.instance(0, "partitions = 1")
	labtest.Check(t, r.agents.Connect(r.host, 0))
	r.measure(p, 2)
	counts := func() (messages, errors int) {
		var state struct {
			Messages int
			API      struct{ Errors int }
		}
		text, err := labtest.Get(r.host, clusterlab.StreamsURL(0))
		labtest.Check(t, err)
		labtest.Check(t, json.Unmarshal([]byte(text), &state))
		return state.Messages, state.API.Errors
	}
	messages, before := counts()
	if before == 0 {
		t.Fatal("the server did not count the requests for streams that were missing")
	}
	labtest.Eventually(t, "a dozen empty batches", func() bool { now, _ := counts(); return now >= messages+12 })
	if _, after := counts(); after != before {
		t.Errorf("the errors went from %d to %d", before, after)
	}
}

func TestAClusterBehindOneURLHasThreeReplicas(t *testing.T) {
	r := newClusterRig(t)
	for i := range clusterlab.Size {
		r.server(append(clusterlab.ServerArgs(i, t.TempDir()), "--no_advertise")...)
	}
	r.instance(0, "partitions = 1").WaitLog("joined the cluster")
	admin := r.admin()
	for _, name := range []string{"FPM_RECORDS", "FPM_RESULTS", "FPM_CHECKPOINTS", "KV_FPM_LEASES", "KV_FPM_PLACES"} {
		stream, err := admin.Stream(t.Context(), name)
		labtest.Check(t, err)
		if got := stream.CachedInfo().Config.Replicas; got != 3 {
			t.Errorf("%s has %d replicas", name, got)
		}
	}
	r.awaitMetrics(0, "flowpm_cluster_replicas 3")
}

// One instance runs through the wipe, one is frozen, and one is stopped. The new stream
// of results outgrows the old one before those two come back.
func TestAClusterSkipsNoResultAfterAWipe(t *testing.T) {
	r := newClusterRig(t)
	const keys = "partitions = 1"
	server := r.loneServer()
	running := r.instance(0, keys)
	labtest.Check(t, r.agents.Connect(r.host, 0))
	r.measure(running, 3)
	frozen, stopped := r.instance(1, keys), r.instance(2, keys)
	r.awaitLast(frozen)
	r.awaitLast(stopped)
	results, err := r.admin().Stream(t.Context(), "FPM_RESULTS")
	labtest.Check(t, err)
	oldEnd := results.CachedInfo().State.LastSeq

	stopped.Stop()
	frozen.Signal(syscall.SIGSTOP)
	server.Kill()
	r.loneServer()
	for range oldEnd + 2 {
		r.measure(running, 2)
	}
	frozen.Signal(syscall.SIGCONT)
	returned := r.instance(2, keys)
	r.awaitLast(frozen)
	r.awaitLast(returned)

	r.wantEachBlockOnce(running)
	r.wantEachBlockOnce(frozen)
	r.wantEachBlockOnce(stopped, returned)
	frozen.WaitLog("the stream of results was made anew")
	r.awaitMetrics(1, "flowpm_cluster_gaps_total 1")
}

func TestAClusterNeitherSkipsNorRepeatsWhenOneStreamIsDeleted(t *testing.T) {
	r := newClusterRig(t)
	r.loneServer()
	p, admin := r.instance(0, "partitions = 1"), r.admin()
	labtest.Check(t, r.agents.Connect(r.host, 0))
	r.measure(p, 3)
	for _, name := range []string{"FPM_RECORDS", "FPM_CHECKPOINTS", "FPM_RESULTS"} {
		earlier, deleted := len(p.Stderr()), time.Now()
		labtest.Check(t, admin.DeleteStream(t.Context(), name))
		p.WaitUntil("a new owner", func() bool {
			_, since, _ := strings.Cut(p.Stderr()[earlier:], name)
			return strings.Contains(since, "took a partition")
		})
		p.WaitUntil("its checkpoint", func() bool {
			checkpoints, err := admin.Stream(t.Context(), "FPM_CHECKPOINTS")
			labtest.Check(t, err)
			head, err := checkpoints.GetLastMsgForSubject(t.Context(), "fpm.checkpoints.0.head")
			return err == nil && head.Time.After(deleted)
		})
		r.measure(p, 3)
	}
	r.wantEachBlockOnce(p)
}
