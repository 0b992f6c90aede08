package config

import (
	"errors"
	"maps"
	"math"
	"net/netip"
	"strconv"
	"strings"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/mark/mcp"
	"github.com/flowpm/flowpm/report"
)

const (
	mcpTitle         = "[mcp]"
	mcpFlowTitle     = "[[mcp.flow]]"
	defaultMCPListen = ":4739"
	mostExporters    = 250_000
)

// MCP is the [mcp] section. Listen is empty if the file has none.
type MCP struct {
	Listen           []string
	TLS              TLS
	Allow            []netip.Prefix
	AllowNames       []string
	EnterpriseNumber uint32
	MaxFlows         int
	MaxExporters     int
	Flows            []mcp.Flow

	// Alarms is for the flows that FlowAlarms, which goes by name, leaves out.
	Alarms     sla.Policy
	FlowAlarms map[string]sla.Policy
}

func (m *MCP) fields() fields {
	known := fields{
		"listen":            nonEmpty(each(one(m.addListen))),
		"allow":             nonEmpty(each(one(addPrefix(&m.Allow)))),
		"allow_names":       nonEmpty(each(one(addText(&m.AllowNames)))),
		"enterprise_number": one(SetNumber(&m.EnterpriseNumber, math.MaxUint32)),
		"max_flows":         one(SetNumber(&m.MaxFlows, setting.MaxLiveFlows)),
		"max_exporters":     one(SetNumber(&m.MaxExporters, mostExporters)),
		"flow":              func(*node) error { return nil }, // read last, as flows inherit the alarms
	}
	maps.Copy(known, m.TLS.fields())
	maps.Copy(known, alarmFields(&m.Alarms))
	return known
}

func (m *MCP) addListen(text string) error {
	if strings.Trim(text, "0123456789") == "" {
		text = ":" + text
	}
	return addIPFIXEndpoint(&m.Listen, text)
}

func (m *MCP) read(table *node) error {
	if err := m.fields().read(table, mcpTitle); err != nil {
		return err
	}
	if len(m.Listen) == 0 {
		m.Listen = []string{defaultMCPListen}
	}
	if err := m.TLS.check(table, "listen", m.Listen); err != nil {
		return err
	}
	if len(m.AllowNames) > 0 && m.TLS.Cert == "" {
		return errorAt(table.lineOf("allow_names"), "only agents that use TLS have names: listen on tls://, or use allow")
	}
	if err := m.Alarms.Validate(); err != nil {
		return errorAt(alarmLine(table), "%w", err)
	}
	if list := table.byKey["flow"]; list != nil {
		return m.readFlows(list)
	}
	return nil
}

func (m *MCP) readFlows(list *node) error {
	var lines []int
	m.FlowAlarms = map[string]sla.Policy{}
	err := each(section(mcpFlowTitle, func(table *node) error {
		lines = append(lines, table.line)
		return m.readFlow(table)
	}))(list)
	if err != nil {
		return err
	}
	if fault, ok := errors.AsType[*mark.FlowError](mcp.ValidateFlows(m.Flows)); ok {
		return errorAt(lines[fault.Index], "%s: %w", mcpFlowTitle, fault)
	}
	return nil
}

func (m *MCP) readFlow(table *node) error {
	f := mcpFlow{alarms: m.Alarms}
	if err := f.fields().read(table, mcpFlowTitle); err != nil {
		return err
	}
	if f.ID == 0 {
		return errorAt(table.line, "%s has no id: give that of the agents' %s, as in id = 7", mcpFlowTitle, markTitle)
	}
	if f.Name == "" {
		f.Name = strconv.FormatUint(uint64(f.ID), 10)
	}
	if err := f.alarms.Validate(); err != nil {
		return errorAt(alarmLine(table), "flow %s: %w", quote(f.Name), err)
	}
	if f.alarms != m.Alarms {
		m.FlowAlarms[f.Name] = f.alarms
	}
	m.Flows = append(m.Flows, f.Flow)
	return nil
}

// mcpFlow is an [[mcp.flow]] as it is read.
type mcpFlow struct {
	mcp.Flow
	alarms sla.Policy
}

func (f *mcpFlow) fields() fields {
	known := fields{
		"id":         one(SetNumber(&f.ID, math.MaxUint32)),
		"name":       one(setName(&f.Name)),
		"upstream":   agentIDs(&f.Upstream),
		"transit":    each(f.addStage),
		"downstream": agentIDs(&f.Downstream),
		"period":     one(SetDuration(&f.Period, mark.MinPeriod)),
		"reverse":    one(f.setReverse),
	}
	maps.Copy(known, alarmFields(&f.alarms))
	return known
}

// addStage reads one agent, or a list of those that are side by side.
func (f *mcpFlow) addStage(n *node) error {
	f.Transit = append(f.Transit, nil)
	return agentIDs(&f.Transit[len(f.Transit)-1])(n)
}

func (f *mcpFlow) setReverse(text string) error {
	var id uint32
	err := SetNumber(&id, math.MaxUint32)(text)
	f.Reverse = report.Some(id)
	return err
}

func agentIDs(to *[]uint32) field {
	return each(one(func(text string) error {
		*to = append(*to, 0)
		return setAgentID(&(*to)[len(*to)-1])(text)
	}))
}

// nonEmpty refuses [], which would mean the default and not "nothing".
func nonEmpty(read field) field {
	return func(n *node) error {
		if n.kind == listKind && len(n.children) == 0 {
			return errorAt(n.line, "an empty %s list would not shut anyone out: remove it, or fill it", n.key)
		}
		return read(n)
	}
}
