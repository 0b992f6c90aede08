// Package clusterlab has what a test or a benchmark needs to run an MCP cluster on
// one lab host's loopback: its configuration, and synthetic agents.
package clusterlab

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/mark"
)

// Size is the number of NATS servers, and of instances.
const Size = 3

// Period is what the agents claim. They report faster, so that no wait runs out on a
// busy machine.
const Period = time.Minute

// FirstBlock is the period number of block 0.
const FirstBlock = 30_000_000

// Delay is that of every flow.
const Delay = 20 * time.Millisecond

// ServerArgs are the arguments of nats-server number i.
func ServerArgs(i int, store string) []string {
	return []string{
		"-js", "-sd", store, "-n", fmt.Sprint("n", i), "-a", "127.0.0.1", "-p", strconv.Itoa(4220 + i), "-m", strconv.Itoa(8220 + i),
		"--cluster_name", "lab",
		"--cluster", fmt.Sprint("nats://127.0.0.1:", 6220+i), "--routes", "nats://127.0.0.1:6220,nats://127.0.0.1:6221,nats://127.0.0.1:6222",
	}
}

// StreamsURL is where nats-server number i describes its streams.
func StreamsURL(i int) string { return fmt.Sprintf("http://127.0.0.1:%d/jsz?streams=true", 8220+i) }

func mcpAddress(i int) string { return fmt.Sprint("127.0.0.1:", 4740+i) }

// MCPSection configures fpm-mcp number i.
func MCPSection(i int) string {
	return fmt.Sprintf("json = true\nclock = \"trusted\"\n[mcp]\nlisten = \"tcp://%s\"\n", mcpAddress(i))
}

// ClusterSection makes it one of the cluster.
const ClusterSection = `[cluster]
nats = ["nats://127.0.0.1:4220", "nats://127.0.0.1:4221", "nats://127.0.0.1:4222"]
`

// Agents stands for both ends of some flows.
type Agents struct {
	relays    []net.Listener
	exporters []*ipfpm.Exporter
}

// Connect adds fpm-mcp number i. An exporter cannot dial from a lab host, so a relay does.
func (a *Agents) Connect(h *lab.Host, i int) error {
	relay, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	a.relays = append(a.relays, relay)
	go func() {
		for from, err := relay.Accept(); err == nil; from, err = relay.Accept() {
			var to net.Conn
			if h.Do(func() (err error) { to, err = net.Dial("tcp", mcpAddress(i)); return err }) == nil {
				_, _ = io.Copy(to, from) // ends when either side does
				to.Close()
			}
			from.Close()
		}
	}()
	endpoint, err := ipfpm.ParseEndpoint("tcp://" + relay.Addr().String())
	if err != nil {
		return err
	}
	e, err := ipfpm.NewExporter(ipfpm.ExporterConfig{Collector: endpoint, Agent: 1})
	if err == nil {
		a.exporters = append(a.exporters, e)
	}
	return err
}

// Close ends the connections.
func (a *Agents) Close() {
	for _, e := range a.exporters {
		e.Close()
	}
	for _, relay := range a.relays {
		relay.Close()
	}
}

// Lost is how many of its 100 packets a flow loses in every block.
func Lost(flow uint32) uint64 { return uint64(flow % 3) }

// Report sends a flow's four records of a block to some of the MCPs, numbered in the
// order of Connect.
func (a *Agents) Report(flow uint32, block int, to ...int) {
	both := append(records(1, mark.Upstream, flow, block, 100), records(2, mark.Downstream, flow, block, 100-Lost(flow))...)
	for _, i := range to {
		a.exporters[i].Export(both)
	}
}

// ReportShared is Report for a flow that loses nothing, and has a receiver for each of
// the MCPs. A receiver reports only to its own.
func (a *Agents) ReportShared(flow uint32, block int, to ...int) {
	const share = 50 // packets
	for _, i := range to {
		sent := records(1, mark.Upstream, flow, block, share*uint64(len(to)))
		a.exporters[i].Export(append(sent, records(ipfpm.AgentID(2+i), mark.Downstream, flow, block, share)...))
	}
}

// records are those of an end that counts the same packets in every block.
func records(agent ipfpm.AgentID, role mark.Role, flow uint32, block int, perBlock uint64) []ipfpm.Record {
	packets := uint64(block+1) * perBlock
	loss := ipfpm.Record{
		Kind: ipfpm.Loss, Agent: agent, Flow: flow, HasStatus: true, Synced: true, Upstream: role == mark.Upstream,
		Period: ipfpm.PeriodNumber(FirstBlock + block), Packets: packets, Octets: packets * 128,
		Block: ipfpm.Block{Epoch: 1, PayloadOctets: packets * 100, Timed: block > 0},
		Setup: ipfpm.Setup{
			Role: uint8(role), LossBit: uint8(mark.DSCP0), DelayBit: uint8(mark.DSCP1), DelayMethod: uint8(mark.SinglePacket), TLPs: 1, Period: Period,
		},
	}
	delay := loss
	delay.Kind, delay.Timestamp = ipfpm.Delay, time.Unix(0, 0).Add(time.Duration(loss.Period)*Period+time.Second)
	if role == mark.Downstream {
		delay.Timestamp = delay.Timestamp.Add(Delay)
	}
	return []ipfpm.Record{delay, loss}
}
