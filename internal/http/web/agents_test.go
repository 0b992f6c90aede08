package web

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/mark/mcp"
)

func TestAgentsArePagedAndASilentOneHasNulls(t *testing.T) {
	page := pageOfAgents([]mcp.Agent{{ID: 1}, {ID: 5, Flows: 2}, {ID: 9}}, agentsRequest{pageRequest: pageRequest[uint32]{from: 2, limit: 1}})
	text, err := json.Marshal(page.Agents)
	if want := `[{"id":5,"synchronized":null,"last_heard":null,"flows":2}]`; err != nil || string(text) != want || page.Next != cursorAt(9) {
		t.Errorf("got %s, %v, next %v", text, err, page.Next)
	}
}

func TestAgentsAreFilteredByID(t *testing.T) {
	all := []mcp.Agent{{ID: 1}, {ID: 5}, {ID: 9}, {ID: 4294967295}}
	for query, want := range map[string][]uint32{
		"":                    {1, 5, 9, 4294967295},
		"id=5":                {5},
		"id=7":                nil,
		"id=4294967295,1,7,1": {1, 4294967295},
		"id=9,5&limit=1":      {5},
		"id=9" + strings.Repeat(",2", maxAgentIDs-1): {9},
	} {
		request, err := parseAgentsRequest(query)
		var got []uint32
		for _, a := range pageOfAgents(all, request).Agents {
			got = append(got, a.ID)
		}
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%.40q: got %v, %v; want %v", query, got, err, want)
		}
	}
}

func TestABadAgentIDIsRefused(t *testing.T) {
	for _, ids := range []string{"", "1,", "one", "-1", "4294967296", "1" + strings.Repeat(",2", maxAgentIDs)} {
		if _, err := parseAgentsRequest("id=" + ids); err == nil || !strings.HasPrefix(err.Error(), "id ") {
			t.Errorf("id=%.40s: got %v", ids, err)
		}
	}
}

func FuzzParseAgentsRequest(f *testing.F) {
	f.Add("id=9,5&limit=1")
	f.Fuzz(func(t *testing.T, query string) {
		if r, err := parseAgentsRequest(query); err == nil && (len(r.ids) > maxAgentIDs || !slices.IsSorted(r.ids)) {
			t.Errorf("accepted %v", r.ids)
		}
	})
}
