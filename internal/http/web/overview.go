package web

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/sla"
)

// condition sums a flow up in one word.
type condition string

const (
	critical   condition = "critical"
	warning    condition = "warning"
	unmeasured condition = "unmeasured"
	losing     condition = "losing"
	healthy    condition = "healthy"
)

var worstFirst = []condition{critical, warning, unmeasured, losing, healthy}

func conditionOf(f *live.Flow) condition {
	switch {
	case slices.ContainsFunc(f.Alarms, func(a sla.Alarm) bool { return a.Severity == sla.Critical }):
		return critical
	case len(f.Alarms) > 0:
		return warning
	case !live.Measured(f.Status()):
		return unmeasured
	case f.Latest.LossRatio.Value > 0:
		return losing
	}
	return healthy
}

// rank is a flow's place in the overview, and so its cursor.
type rank struct {
	Level                 int
	LatestLoss, TotalLoss float64
	Key                   live.Key
}

func (r rank) compare(other rank) int {
	return cmp.Or(cmp.Compare(r.Level, other.Level), cmp.Compare(other.LatestLoss, r.LatestLoss),
		cmp.Compare(other.TotalLoss, r.TotalLoss), r.Key.Compare(other.Key))
}

type rankedFlow struct {
	flowRecord
	Condition condition `json:"condition"`
	rank      rank
}

func newRankedFlow(f *live.Flow) rankedFlow {
	record, c := newFlowRecord(f), conditionOf(f)
	place := rank{slices.Index(worstFirst, c), f.Latest.LossRatio.Value, record.Totals.LossRatio.Value, f.Key}
	return rankedFlow{record, c, place}
}

type overviewPage struct {
	Flows []*rankedFlow `json:"flows"`
	// Conditions counts all the flows that match, on whichever page. It has every condition.
	Conditions map[condition]int `json:"conditions"`
	Next       cursor            `json:"next"`
}

// listOverview lists the flows whose names contain q, worst first.
func listOverview(board *live.Board) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		request, err := parsePage[*rank](r.URL.RawQuery, "q")
		if err != nil {
			writeError(w, http.StatusBadRequest, err)
			return
		}
		writeJSON(w, http.StatusOK, overview(board, request))
	}
}

// overview holds about two pages of flows at a time, however many there are.
func overview(board *live.Board, request pageRequest[*rank]) overviewPage {
	page := overviewPage{Flows: []*rankedFlow{}, Conditions: map[condition]int{}}
	for _, c := range worstFirst {
		page.Conditions[c] = 0
	}
	var beyond *rank // the worst flow that is known not to fit
	trim := func() {
		slices.SortFunc(page.Flows, func(a, b *rankedFlow) int { return a.rank.compare(b.rank) })
		if len(page.Flows) > request.limit {
			beyond, page.Flows = &page.Flows[request.limit].rank, page.Flows[:request.limit]
		}
	}
	search := strings.ToLower(request.filters.Get("q"))
	board.Each(live.Key{}, func(f *live.Flow) bool {
		if !strings.Contains(strings.ToLower(f.Flow), search) {
			return true
		}
		flow := newRankedFlow(f)
		page.Conditions[flow.Condition]++
		if request.from != nil && flow.rank.compare(*request.from) < 0 || beyond != nil && flow.rank.compare(*beyond) > 0 {
			return true
		}
		page.Flows = append(page.Flows, new(flow))
		if len(page.Flows) > 2*request.limit {
			trim()
		}
		return true
	})
	trim()
	if beyond != nil {
		page.Next = cursorAt(beyond)
	}
	return page
}
