package web

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/mark/mcp"
	"github.com/flowpm/flowpm/report"
)

// maxAgentIDs keeps the longest id filter within the limit on a request's headers.
const maxAgentIDs = 500

type agentsPage struct {
	Agents []agentRecord `json:"agents"`
	Next   cursor        `json:"next"`
}

type agentRecord struct {
	ID        uint32                     `json:"id"`
	Synced    report.Optional[bool]      `json:"synchronized"`
	LastHeard report.Optional[time.Time] `json:"last_heard"`
	Flows     int                        `json:"flows"`
}

type agentsRequest struct {
	pageRequest[uint32]
	ids []uint32 // in order; nil admits every agent
}

func parseAgentsRequest(rawQuery string) (agentsRequest, error) {
	page, err := parsePage[uint32](rawQuery, "id")
	request := agentsRequest{pageRequest: page}
	if err != nil || !page.filters.Has("id") {
		return request, err
	}
	for text := range strings.SplitSeq(page.filters.Get("id"), ",") {
		id, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return request, fmt.Errorf("id %.40q is not an agent's: give numbers with commas between, as in id=1,2", text)
		}
		if len(request.ids) == maxAgentIDs {
			return request, fmt.Errorf("id names over %d agents: ask in several requests", maxAgentIDs)
		}
		request.ids = append(request.ids, uint32(id))
	}
	slices.Sort(request.ids)
	return request, nil
}

func (r agentsRequest) wants(id uint32) bool {
	_, listed := slices.BinarySearch(r.ids, id)
	return id >= r.from && (listed || r.ids == nil)
}

// Agents lists those of the MCP that now runs. The function may be nil, or return nil.
func Agents(running func() *mcp.MCP) Route { return Route{"agents", listAgents(running)} }

func listAgents(running func() *mcp.MCP) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		request, err := parseAgentsRequest(r.URL.RawQuery)
		if err != nil {
			writeError(w, http.StatusBadRequest, err)
			return
		}
		var all []mcp.Agent
		if running != nil {
			if m := running(); m != nil {
				all = m.Agents()
			}
		}
		writeJSON(w, http.StatusOK, pageOfAgents(all, request))
	}
}

// pageOfAgents takes the agents in order of ID.
func pageOfAgents(all []mcp.Agent, request agentsRequest) agentsPage {
	page := agentsPage{Agents: []agentRecord{}}
	for _, a := range all {
		if !request.wants(a.ID) {
			continue
		}
		if len(page.Agents) == request.limit {
			page.Next = cursorAt(a.ID)
			break
		}
		heard := report.Optional[time.Time]{Value: a.LastHeard, Known: !a.LastHeard.IsZero()}
		page.Agents = append(page.Agents, agentRecord{a.ID, a.Synced, heard, a.Flows})
	}
	return page
}
