package web

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

const (
	defaultPoints = 600
	maxPoints     = 5000
)

var errNoFlow = errors.New("no flow is named: add flow=NAME, with a name from /api/v1/flows")

// listing is a route that pages through a history.Store, in JSON or CSV.
type listing[T any] struct {
	name      string
	columns   []string
	needsFlow bool
	fetch     func(context.Context, history.Query) (history.Page[T], error)
}

func listIntervals(store history.Store) http.Handler {
	return listing[report.Interval]{name: "intervals", columns: intervalColumns, needsFlow: true, fetch: store.Intervals}
}

func listReport(store history.Store) http.Handler {
	return listing[history.Report]{name: "report", columns: reportColumns, fetch: store.Report}
}

// alarmsOrChanges lists the changes in a range, and leaves a request without one to standing.
func alarmsOrChanges(standing http.Handler, store history.Store) http.HandlerFunc {
	changes := listing[sla.Alarm]{name: "alarms", columns: alarmColumns, fetch: store.Alarms}
	return func(w http.ResponseWriter, r *http.Request) {
		if query := r.URL.Query(); query.Has("from") || query.Has("to") || query.Get("format") == "csv" {
			changes.ServeHTTP(w, r)
		} else {
			standing.ServeHTTP(w, r)
		}
	}
}

func (l listing[T]) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	request, err := parsePast(r.URL.RawQuery, time.Now(), "format")
	if err == nil && l.needsFlow && request.Flow == "" {
		err = errNoFlow
	}
	if err != nil {
		writeError(w, http.StatusBadRequest, err)
		return
	}
	if request.values.Get("format") == "csv" {
		l.serveCSV(w, r, request)
		return
	}
	page, err := l.fetch(r.Context(), request.Query)
	if err != nil {
		writeStoreError(w, err)
		return
	}
	writeJSON(w, http.StatusOK, map[string]any{l.name: append([]T{}, page.Items...), "next": request.cursorTo(page.Next)})
}

func showSeries(store history.Store) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		query, err := parseSeries(r.URL.RawQuery)
		if err != nil {
			writeError(w, http.StatusBadRequest, err)
			return
		}
		series, err := store.Series(r.Context(), query)
		if err != nil {
			writeStoreError(w, err)
			return
		}
		series.Points, series.Segments = append([]history.Point{}, series.Points...), append([]history.Segment{}, series.Segments...)
		writeJSON(w, http.StatusOK, series)
	}
}

func parseSeries(rawQuery string) (history.Query, error) {
	request, err := parsePast(rawQuery, time.Now(), "points")
	switch {
	case err != nil:
	case request.Flow == "":
		err = errNoFlow
	case request.After != "" || request.values.Has("limit"):
		err = errors.New("a series is not paged: set its length with points")
	default:
		request.Limit, err = parseCount(request.values, "points", defaultPoints, maxPoints)
	}
	return request.Query, err
}

func showHistory(store history.Store) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, store.Status()) }
}

func writeStoreError(w http.ResponseWriter, err error) {
	if errors.Is(err, history.ErrCursor) {
		writeError(w, http.StatusBadRequest, errCursor)
	} else {
		writeError(w, http.StatusInternalServerError, fmt.Errorf("read the history: %w", err))
	}
}
