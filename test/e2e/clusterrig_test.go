package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/testing/clusterlab"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const (
	natsURL  = "nats://127.0.0.1:4220"
	rigFlows = 4
)

// clusterRig is one host for NATS servers, instances and synthetic agents.
type clusterRig struct {
	t      *testing.T
	lab    *lab.Lab
	host   *lab.Host
	agents clusterlab.Agents
	// blocks counts those that have been reported.
	blocks int
}

func newClusterRig(t *testing.T) *clusterRig {
	t.Parallel()
	labtest.Tool(t, "nats-server")
	r := &clusterRig{t: t, lab: labtest.New(t)}
	var err error
	r.host, err = r.lab.Host("cluster")
	labtest.Check(t, err)
	t.Cleanup(r.agents.Close)
	return r
}

func (r *clusterRig) file(text string) string {
	r.t.Helper()
	path, err := r.lab.File(text)
	labtest.Check(r.t, err)
	return path
}

func (r *clusterRig) server(args ...string) *labtest.Process {
	r.t.Helper()
	p := labtest.Start(r.t, r.host, labtest.Tool(r.t, "nats-server"), args...)
	p.WaitLog("Server is ready")
	return p
}

// loneServer has nothing stored.
func (r *clusterRig) loneServer(more ...string) *labtest.Process {
	r.t.Helper()
	return r.server(append([]string{"-js", "-sd", r.t.TempDir(), "-a", "127.0.0.1", "-p", "4220", "-m", "8220"}, more...)...)
}

// instance starts fpm-mcp number i, with more keys in its [cluster].
func (r *clusterRig) instance(i int, keys string) *labtest.Process {
	r.t.Helper()
	config := fmt.Sprintf("http = %d\n%s[cluster]\nnats = %q\n%s", 9640+i, clusterlab.MCPSection(i), natsURL, keys)
	p := labtest.Start(r.t, r.host, labtest.Binary(r.t, "fpm-mcp"), "--config", r.file(config))
	p.WaitLog(`"ready"`)
	return p
}

// Dial lets a NATS client reach the host.
func (r *clusterRig) Dial(network, address string) (c net.Conn, err error) {
	err = r.host.Do(func() (err error) { c, err = net.Dial(network, address); return err })
	return c, err
}

// admin is the test's own client.
func (r *clusterRig) admin(options ...nats.Option) jetstream.JetStream {
	r.t.Helper()
	nc, err := nats.Connect(natsURL, append(options, nats.SetCustomDialer(r), nats.NoEcho(), nats.Timeout(labtest.Patience))...)
	labtest.Check(r.t, err)
	r.t.Cleanup(nc.Close)
	js, err := jetstream.New(nc, jetstream.WithDefaultTimeout(labtest.Patience))
	labtest.Check(r.t, err)
	return js
}

func (r *clusterRig) get(i int, path string) (string, error) {
	return labtest.Get(r.host, fmt.Sprintf("http://127.0.0.1:%d%s", 9640+i, path))
}

func (r *clusterRig) awaitMetrics(i int, lines ...string) {
	r.t.Helper()
	for _, line := range lines {
		labtest.Eventually(r.t, line, func() bool {
			text, _ := r.get(i, "/metrics")
			return strings.Contains(text, "\n"+line+"\n")
		})
	}
}

func (r *clusterRig) awaitWell(i int) {
	r.t.Helper()
	r.awaitMetrics(i, "flowpm_cluster_connected 1", "flowpm_healthy 1")
	labtest.Eventually(r.t, "/healthz to pass", func() bool { _, err := r.get(i, "/healthz"); return err == nil })
}

// awaitTrouble demands that every way of asking instance i tells of it.
func (r *clusterRig) awaitTrouble(i int, cause string) {
	r.t.Helper()
	labtest.Eventually(r.t, "the cause "+cause, func() bool {
		var health struct {
			Healthy bool
			Cause   string
		}
		text, err := r.get(i, "/api/v1/health")
		labtest.Check(r.t, err)
		labtest.Check(r.t, json.Unmarshal([]byte(text), &health))
		return !health.Healthy && strings.Contains(strings.ToLower(health.Cause), cause)
	})
	r.awaitMetrics(i, "flowpm_cluster_connected 0", "flowpm_healthy 0")
	if _, err := r.get(i, "/healthz"); err == nil {
		r.t.Errorf("/healthz passes in spite of %s", cause)
	}
}

// measure reports some blocks of each flow to the first instance that the agents know,
// and waits until p has counted the last.
func (r *clusterRig) measure(p *labtest.Process, blocks int) {
	r.t.Helper()
	for range blocks {
		for flow := range uint32(rigFlows) {
			r.agents.Report(1+flow, r.blocks, 0)
		}
		r.blocks++
	}
	r.awaitLast(p)
}

func (r *clusterRig) awaitLast(p *labtest.Process) {
	r.t.Helper()
	for flow := uint32(1); flow <= rigFlows; flow++ {
		last := p.WaitInterval(0, "the last block", func(iv report.Interval) bool {
			return iv.Flow == fmt.Sprint(flow) && int(iv.PeriodNumber.Value) == clusterlab.FirstBlock+r.blocks-1
		})
		labtest.Want(r.t, "the loss", last.LostPackets, int64(clusterlab.Lost(flow)))
	}
}

// wantEachBlockOnce demands that the processes, one after another, gave a result for every block.
func (r *clusterRig) wantEachBlockOnce(runs ...*labtest.Process) {
	r.t.Helper()
	var all []report.Interval
	for _, p := range runs {
		all = append(all, p.Intervals()...)
	}
	for flow, results := range byFlow(all, r.blocks) {
		for i, iv := range results {
			if got := int(iv.PeriodNumber.Value) - clusterlab.FirstBlock; got != i {
				r.t.Fatalf("flow %s's result %d is of block %d", flow, i, got)
			}
		}
	}
}
