package config

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/setting"
)

const (
	agentTitle    = "[agent]"
	maxCollectors = 16
	maxRefresh    = 10 * time.Minute
)

// Agent is the [agent] section. Its ID is zero if the file has none.
type Agent struct {
	ID               uint32
	Collectors       []string
	Templates2013    bool
	EnterpriseNumber uint32
	Refresh          time.Duration
	TLS              TLS
}

// Equal compares the TLS files by what they held when they were loaded.
func (a Agent) Equal(b Agent) bool {
	return a.ID == b.ID && slices.Equal(a.Collectors, b.Collectors) && a.Templates2013 == b.Templates2013 &&
		a.EnterpriseNumber == b.EnterpriseNumber && a.Refresh == b.Refresh && a.TLS.Equal(b.TLS)
}

func (a *Agent) fields() fields {
	known := fields{
		"id":                one(setAgentID(&a.ID)),
		"mcp":               each(one(addCollector(&a.Collectors))),
		"templates":         one(a.setTemplates),
		"enterprise_number": one(SetNumber(&a.EnterpriseNumber, math.MaxUint32)),
		"refresh":           one(a.setRefresh),
	}
	maps.Copy(known, a.TLS.fields())
	return known
}

func (a *Agent) read(table *node) error {
	if err := a.fields().read(table, agentTitle); err != nil {
		return err
	}
	switch {
	case a.ID == 0:
		return errorAt(table.line, "%s has no id: give a number that no other agent has, as in id = 1", agentTitle)
	case len(a.Collectors) == 0:
		return errorAt(table.lineOf("mcp"), `%s has no mcp: say where reports go, as in mcp = "198.51.100.1:4739"`, agentTitle)
	}
	return a.TLS.check(table, "mcp", a.Collectors)
}

func (a *Agent) setTemplates(text string) error {
	var year string
	err := SetChoice(&year, "2016", "2013")(text)
	a.Templates2013 = year == "2013"
	return err
}

func (a *Agent) setRefresh(text string) error {
	err := SetDuration(&a.Refresh, time.Second)(text)
	if err == nil && a.Refresh > maxRefresh {
		return errors.New("use at most 10m")
	}
	return err
}

// setAgentID also takes an IPv4 address, which is how the 2013 draft names an agent.
func setAgentID(to *uint32) Setter {
	return func(text string) error {
		if addr, err := netip.ParseAddr(text); err == nil && addr.Is4() && !addr.IsUnspecified() {
			*to = binary.BigEndian.Uint32(addr.AsSlice())
		} else if err := SetNumber(to, math.MaxUint32)(text); err != nil {
			return fmt.Errorf("%w, or an IPv4 address", err)
		}
		return nil
	}
}

func addCollector(to *[]string) Setter {
	return func(text string) error {
		if e, err := setting.ParseCollector(text); err == nil && (e.Host == "" || e.Port == 0) {
			return errors.New("name a host, and a port other than 0 if any")
		}
		return addIPFIXEndpoint(to, text)
	}
}

func addIPFIXEndpoint(to *[]string, text string) error {
	endpoint, err := setting.ParseCollector(text)
	if err != nil {
		return err
	}
	for _, earlier := range *to {
		if e, _ := setting.ParseCollector(earlier); e == endpoint {
			return errors.New("it is listed twice: keep one")
		}
	}
	if len(*to) == maxCollectors {
		return fmt.Errorf("list at most %d", maxCollectors)
	}
	*to = append(*to, text)
	return nil
}

func isTLS(endpoint string) bool { return strings.HasPrefix(strings.ToLower(endpoint), "tls://") }
