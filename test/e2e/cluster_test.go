package e2e

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/clusterlab"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestAClusterThatLosesAServerAndAnInstanceAgreesWithOneMCP(t *testing.T) {
	t.Parallel()
	const size, flows, blocks = clusterlab.Size, 40, 40
	natsServer, binary, l := labtest.Tool(t, "nats-server"), labtest.Binary(t, "fpm-mcp"), labtest.New(t)
	host, err := l.Host("cluster")
	labtest.Check(t, err)
	startMCP := func(text string) *labtest.Process {
		path, err := l.File(text)
		labtest.Check(t, err)
		return labtest.Start(t, host, binary, "--config", path)
	}
	var servers, instances []*labtest.Process
	for i := range size {
		servers = append(servers, labtest.Start(t, host, natsServer, clusterlab.ServerArgs(i, t.TempDir())...))
		instances = append(instances, startMCP(clusterlab.MCPSection(i)+clusterlab.ClusterSection))
	}
	single := startMCP(clusterlab.MCPSection(size))
	single.WaitLog("collecting reports")
	for _, p := range instances {
		p.WaitLog("took a partition")
	}
	var agents clusterlab.Agents
	defer agents.Close()
	for i := range size + 1 {
		labtest.Check(t, agents.Connect(host, i))
	}
	reportBlocks := func(from, to int) {
		for block := from; block < to; block++ {
			for flow := 1; flow <= flows; flow++ {
				agents.Report(uint32(flow), block, flow%size, (flow+1)%size, size)
			}
			time.Sleep(100 * time.Millisecond) // spreads them over many batches
		}
	}

	reportBlocks(0, 10)
	instances[0].WaitIntervals(8 * flows)
	instances[0].Signal(syscall.SIGHUP) // brings a checkpoint forward
	reportBlocks(10, 20)
	servers[resultsLeader(t, host)].Kill()
	instances[0].Kill()
	reportBlocks(20, blocks)

	awaitLast := func(p *labtest.Process) {
		p.WaitUntil("every flow's last result", func() bool {
			return strings.Count(p.Stdout(), fmt.Sprint(`"period_number":`, clusterlab.FirstBlock+blocks-1)) >= flows
		})
	}
	awaitLast(single)
	expected := byFlow(single.Intervals(), blocks)
	for name, list := range expected {
		flow, _ := strconv.Atoi(name)
		labtest.Want(t, "flow "+name+"'s loss", list[len(list)-1].LostPackets, int64(clusterlab.Lost(uint32(flow))))
	}
	for _, p := range instances[1:] {
		awaitLast(p)
		got := byFlow(p.Intervals(), blocks)
		for flow := 1; flow <= flows; flow++ {
			if name := strconv.Itoa(flow); len(got[name]) < blocks-1 || !reflect.DeepEqual(got[name], expected[name]) {
				t.Fatalf("flow %s has %d results, and one MCP has %d:\n%+v\n%+v", name, len(got[name]), len(expected[name]), got[name], expected[name])
			}
		}
	}

	misfit := startMCP(clusterlab.MCPSection(0) + clusterlab.ClusterSection + "partitions = 4\n")
	misfit.WaitLog("set partitions = 16")
	if status := misfit.Wait(); status != 1 {
		t.Errorf("an instance with other partitions ended with status %d, want 1", status)
	}
}

// resultsLeader waits for a NATS server to say that it leads the stream of results, and returns its number.
func resultsLeader(t *testing.T, host *lab.Host) (leader int) {
	t.Helper()
	labtest.Eventually(t, "a leader of the results", func() bool {
		for leader = range clusterlab.Size {
			body, err := labtest.Get(host, clusterlab.StreamsURL(leader))
			labtest.Check(t, err)
			var state struct {
				Accounts []struct {
					Streams []struct {
						Name    string
						Cluster struct{ Leader string }
					} `json:"stream_detail"`
				} `json:"account_details"`
			}
			labtest.Check(t, json.Unmarshal([]byte(body), &state))
			for _, account := range state.Accounts {
				for _, stream := range account.Streams {
					if stream.Name == "FPM_RESULTS" && stream.Cluster.Leader == fmt.Sprint("n", leader) {
						return true
					}
				}
			}
		}
		return false
	})
	return leader
}

// byFlow leaves out the blocks that the agents never reported.
func byFlow(all []report.Interval, blocks int) map[string][]report.Interval {
	flows := map[string][]report.Interval{}
	for _, iv := range all {
		if int(iv.PeriodNumber.Value) < clusterlab.FirstBlock+blocks {
			flows[iv.Flow] = append(flows[iv.Flow], iv)
		}
	}
	return flows
}
