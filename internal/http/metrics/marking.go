package metrics

import (
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/mark/mcp"
)

// maxAgentSeries is how many agents, lowest id first, have series of their own.
const maxAgentSeries = 4096

var (
	agentFlows      = describe("agent_flows", "Flows that this host's agent marks or counts.")
	agentBlocks     = describe("agent_blocks_total", "Blocks reported, over all flows.")
	agentVoidBlocks = describe("agent_void_blocks_total", "Blocks reported as not to be measured.")
	agentLateTimers = describe("agent_late_timers_total", "Changes of colour and readings that came too late.")

	exporterConnected = describe("exporter_connected", "1 if reports can be sent; over UDP, not that they arrive.", "collector")
	exporterRecords   = describe("exporter_records_total", "IPFIX records exported.", "collector")
	exporterDrops     = describe("exporter_dropped_records_total", "IPFIX records that could not be sent.", "collector")

	mcpFlows     = describe("mcp_flows", "Flows that the MCP knows.")
	mcpAgents    = describe("mcp_agents", "Agents that the MCP knows.")
	mcpRecords   = describe("mcp_records_total", "Reports taken in.")
	mcpIntervals = describe("mcp_intervals_total", "Results given.")
	mcpDrops     = describe("mcp_dropped_records_total", "Reports that were not used.", "reason")

	collectorExporters = describe("collector_exporters", "Transport sessions that the MCP now has.")
	collectorMessages  = describe("collector_messages_total", "Well-formed IPFIX messages.")
	collectorFaults    = describe("collector_faults_total", "IPFIX input that was missed or turned away.", "reason")

	mcpAgentSynced = describe("mcp_agent_synchronized", "The agent's latest word on its clock.", "agent")
	mcpAgentHeard  = describe("mcp_agent_last_heard_timestamp_seconds", "When the agent last reported; 0 if never.", "agent")
)

// collectorFunc describes nothing, as its metrics come and go with the configuration.
type collectorFunc func(sink)

func (collectorFunc) Describe(chan<- *prometheus.Desc)      {}
func (f collectorFunc) Collect(ch chan<- prometheus.Metric) { f(ch) }

// Agent reports on a marking agent. While there is none, state returns no collectors.
func Agent(state func() (stats mark.AgentStats, collectors []string)) prometheus.Collector {
	return collectorFunc(func(s sink) {
		stats, collectors := state()
		if len(collectors) == 0 {
			return
		}
		s.gauge(agentFlows, float64(stats.Flows))
		s.counter(agentBlocks, stats.Blocks)
		s.counter(agentVoidBlocks, stats.VoidBlocks)
		s.counter(agentLateTimers, stats.LateTimers)
		for i, c := range stats.Collectors {
			name := strings.ToValidUTF8(collectors[i], "?")
			s.gauge(exporterConnected, oneIf(c.Connected), name)
			s.counter(exporterRecords, c.Records, name)
			s.counter(exporterDrops, c.Dropped, name)
		}
	})
}

// MCP reports on whichever MCP running returns, unless that is nil.
func MCP(running func() *mcp.MCP) prometheus.Collector {
	return collectorFunc(func(s sink) {
		if m := running(); m != nil {
			s.mcp(m.Stats())
			s.agents(m.Agents())
		}
	})
}

func (s sink) mcp(stats mcp.Stats) {
	s.gauge(mcpFlows, float64(stats.Flows))
	s.gauge(mcpAgents, float64(stats.Agents))
	s.counter(mcpRecords, stats.Records)
	s.counter(mcpIntervals, stats.Intervals)
	s.counter(mcpDrops, stats.Late, "late")
	s.counter(mcpDrops, stats.Duplicates, "duplicate")
	s.counter(mcpDrops, stats.Refused, "limit")
	s.gauge(collectorExporters, float64(stats.Exporters))
	s.counter(collectorMessages, stats.Messages)
	s.counter(collectorFaults, stats.SequenceGaps, "sequence_gap")
	s.counter(collectorFaults, stats.UnknownSets, "no_template")
	s.counter(collectorFaults, stats.Malformed, "malformed")
	s.counter(collectorFaults, stats.Denied, "denied")
	s.counter(collectorFaults, stats.OverLimit, "limit")
}

func (s sink) agents(agents []mcp.Agent) {
	for _, a := range agents[:min(len(agents), maxAgentSeries)] {
		id := strconv.FormatUint(uint64(a.ID), 10)
		s.gauge(mcpAgentHeard, float64(max(a.LastHeard.Unix(), 0)), id)
		if a.Synced.Known {
			s.gauge(mcpAgentSynced, oneIf(a.Synced.Value), id)
		}
	}
}
