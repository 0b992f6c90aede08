package web

import (
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/http/metrics"
)

// Scrapes and API requests have their own turns, so neither can shut out the
// other or /healthz, and the memory that they take together is bounded.
const (
	maxScrapes     = 2
	maxAPIRequests = 4
	maxWaitForTurn = 5 * time.Second
)

// Route is a part of the API that one feature of a daemon answers.
type Route struct {
	// name is the path under /api/v1/.
	name    string
	handler http.Handler
}

func routes(config Config, exposition *metrics.Exposition) http.Handler {
	scrapes, requests := make(turns, maxScrapes), make(turns, maxAPIRequests)
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", healthz(config.Health))
	mux.Handle("GET /metrics", scrapes.limit(scrape(exposition, config.Logger)))
	mux.Handle("GET /api/v1/flows", requests.limit(listFlows(config.Board)))
	mux.Handle("GET /api/v1/alarms", requests.limit(alarmsOrChanges(listAlarms(config.Board), config.Store)))
	mux.Handle("GET /api/v1/intervals", requests.limit(listIntervals(config.Store)))
	mux.Handle("GET /api/v1/series", requests.limit(showSeries(config.Store)))
	mux.Handle("GET /api/v1/report", requests.limit(listReport(config.Store)))
	mux.Handle("GET /api/v1/history", requests.limit(showHistory(config.Store)))
	mux.Handle("GET /api/v1/health", showHealth(config.Health))
	mux.Handle("GET /api/v1/overview", requests.limit(listOverview(config.Board)))
	// Every daemon has these routes. One without the feature has an empty list.
	offered := map[string]http.Handler{}
	for _, route := range append([]Route{Sessions(nil), Agents(nil)}, config.Routes...) {
		offered[route.name] = route.handler
	}
	for name, handler := range offered {
		mux.Handle("GET /api/v1/"+name, requests.limit(handler))
	}
	routePage(mux)
	mux.HandleFunc("GET /api/", func(w http.ResponseWriter, r *http.Request) {
		writeError(w, http.StatusNotFound, fmt.Errorf("no route %.100q: under /api/v1/, use flows, overview, intervals, series, alarms, report, history, health, sessions or agents", r.URL.Path))
	})
	return withoutRedirects(mux)
}

// withoutRedirects spares a path the mux's redirect to its proper form. That names an
// absolute path, and so would lead out of a proxy's sub-path.
func withoutRedirects(mux *http.ServeMux) http.HandlerFunc {
	mux.Handle("GET /api", http.NotFoundHandler())
	mux.Handle("GET /assets", http.NotFoundHandler())
	return func(w http.ResponseWriter, r *http.Request) {
		clean := path.Clean("/" + r.URL.Path)
		if clean != "/" && strings.HasSuffix(r.URL.Path, "/") {
			clean += "/"
		}
		if clean != r.URL.Path {
			r = r.Clone(r.Context())
			r.URL.Path, r.URL.RawPath = clean, ""
		}
		mux.ServeHTTP(w, r)
	}
}

// turns bounds how many requests are served at once.
type turns chan struct{}

func (t turns) limit(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		wait, cancel := context.WithTimeout(r.Context(), maxWaitForTurn)
		defer cancel()
		select {
		case t <- struct{}{}:
			defer func() { <-t }()
			next.ServeHTTP(w, r)
		case <-wait.Done():
			w.Header().Set("Retry-After", "1")
			writeError(w, http.StatusServiceUnavailable, fmt.Errorf("%d such requests are running: try again", cap(t)))
		}
	}
}

func healthz(health func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if health != nil {
			if err := health(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintln(w, "ok")
	}
}

// showHealth answers 200 whatever it finds, as the request itself has not failed.
func showHealth(health func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		answer := struct {
			Healthy bool   `json:"healthy"`
			Cause   string `json:"cause,omitempty"`
		}{Healthy: true}
		if health != nil {
			if err := health(); err != nil {
				answer.Healthy, answer.Cause = false, err.Error()
			}
		}
		writeJSON(w, http.StatusOK, answer)
	}
}

func scrape(exposition *metrics.Exposition, logger *slog.Logger) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", metrics.ContentType)
		w.Header().Set("Vary", "Accept-Encoding")
		var out io.Writer = w
		if acceptsGzip(r.Header.Get("Accept-Encoding")) {
			w.Header().Set("Content-Encoding", "gzip")
			zipped, _ := gzip.NewWriterLevel(w, gzip.BestSpeed) // fails only for a bad level
			defer zipped.Close()
			out = zipped
		}
		if err := exposition.Write(out); err != nil {
			if r.Context().Err() == nil {
				logger.Warn("a scrape failed", "error", err)
			}
			panic(http.ErrAbortHandler) // breaks the connection, so that a part never passes for the whole
		}
	}
}

func acceptsGzip(header string) bool {
	for choice := range strings.SplitSeq(header, ",") {
		coding, weight, weighted := strings.Cut(strings.ReplaceAll(choice, " ", ""), ";q=")
		if coding == "gzip" {
			q, _ := strconv.ParseFloat(weight, 64)
			return !weighted || q > 0
		}
	}
	return false
}
