package web

import (
	"net/http"

	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

type flowsPage struct {
	Flows []flowRecord `json:"flows"`
	Next  cursor       `json:"next"`
}

type alarmsPage struct {
	Alarms []sla.Alarm `json:"alarms"`
	Next   cursor      `json:"next"`
}

type flowRecord struct {
	live.Key
	Stale  bool            `json:"stale"`
	Latest report.Interval `json:"latest"`
	Totals flowTotals      `json:"totals"`
	Alarms []sla.Alarm     `json:"alarms"`
}

type flowTotals struct {
	Intervals  int64 `json:"intervals"`
	Unmeasured int64 `json:"unmeasured_intervals"`
	report.Loss
}

func newFlowRecord(f *live.Flow) flowRecord {
	t := f.Totals
	traffic := report.Traffic{Packets: t.Packets, Bytes: t.Bytes, PayloadBytes: t.PayloadBytes}
	return flowRecord{
		Key: f.Key, Stale: f.Stale, Latest: f.Latest,
		Totals: flowTotals{t.Intervals, t.Unmeasured, traffic.Loss()},
		Alarms: append([]sla.Alarm{}, f.Alarms...),
	}
}

func listFlows(board *live.Board) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		page := flowsPage{Flows: []flowRecord{}}
		next, err := walkPage(board, r, func(*live.Flow) bool { return true }, func(f *live.Flow) {
			page.Flows = append(page.Flows, newFlowRecord(f))
		})
		if err != nil {
			writeError(w, http.StatusBadRequest, err)
			return
		}
		page.Next = next
		writeJSON(w, http.StatusOK, page)
	}
}

func listAlarms(board *live.Board) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		page := alarmsPage{Alarms: []sla.Alarm{}}
		next, err := walkPage(board, r, func(f *live.Flow) bool { return len(f.Alarms) > 0 }, func(f *live.Flow) {
			page.Alarms = append(page.Alarms, f.Alarms...)
		})
		if err != nil {
			writeError(w, http.StatusBadRequest, err)
			return
		}
		page.Next = next
		writeJSON(w, http.StatusOK, page)
	}
}

// walkPage passes take the wanted flows on the page that r asks for.
func walkPage(board *live.Board, r *http.Request, wanted func(*live.Flow) bool, take func(*live.Flow)) (next cursor, err error) {
	page, err := parsePage[live.Key](r.URL.RawQuery, "flow", "method", "direction", "status")
	if err != nil {
		return next, err
	}
	if name := page.filters.Get("flow"); name > page.from.Flow {
		page.from = live.Key{Flow: name}
	}
	board.Each(page.from, func(f *live.Flow) bool {
		if !page.admits("flow", f.Flow) {
			return false // flows are in order of name
		}
		if !wanted(f) || !page.admits("method", string(f.Method)) ||
			!page.admits("direction", string(f.Direction)) || !page.admits("status", string(f.Status())) {
			return true
		}
		if page.limit == 0 {
			next = cursorAt(f.Key)
			return false
		}
		page.limit--
		take(f)
		return true
	})
	return next, nil
}
