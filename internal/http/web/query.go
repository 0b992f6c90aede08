package web

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/report"
)

const (
	defaultRange = time.Hour
	// Times and their differences fit in 64 bits of nanoseconds between these years.
	firstYear, lastYear = 1970, 2200
)

// position is a cursor's content. It holds the range, which would otherwise
// move with the clock from page to page.
type position struct {
	history.Range
	After string `json:"after"`
}

// pastRequest is a question for a history.Store.
type pastRequest struct {
	history.Query
	values url.Values
}

// parsePast takes the parameters that select records, and the route's own.
func parsePast(rawQuery string, now time.Time, own ...string) (pastRequest, error) {
	page, err := parsePage[position](rawQuery, slices.Concat([]string{"flow", "method", "direction", "from", "to"}, own)...)
	if err != nil {
		return pastRequest{}, err
	}
	values := page.filters
	for name, choices := range map[string][]string{
		"method":    {string(report.FPM), string(report.Mark), string(report.SFL)},
		"direction": {string(report.Forward), string(report.Reverse)},
		"format":    {"json", "csv"},
	} {
		if value := values.Get(name); value != "" && !slices.Contains(choices, value) {
			return pastRequest{}, fmt.Errorf("unknown %s %.40q: use %s", name, value, strings.Join(choices, " or "))
		}
	}
	key := history.Key{Flow: values.Get("flow"), Method: report.Method(values.Get("method")), Direction: report.Direction(values.Get("direction"))}
	span, err := parseRange(values, page.from.Range, now)
	return pastRequest{history.Query{Key: key, Range: span, Limit: page.limit, After: page.from.After}, values}, err
}

// parseRange lays from and to over a cursor's range, if there is one.
func parseRange(values url.Values, r history.Range, now time.Time) (_ history.Range, err error) {
	if r.To.IsZero() {
		r.To = now.UTC()
	}
	r.To, err = parseTime(values, "to", r.To)
	if err != nil {
		return r, err
	}
	if r.From.IsZero() {
		r.From = r.To.Add(-defaultRange)
	}
	r.From, err = parseTime(values, "from", r.From)
	if err != nil {
		return r, err
	}
	if r.From.After(r.To) {
		return r, fmt.Errorf("from, %s, is later than to, %s: give the earlier time as from", r.From.Format(time.RFC3339Nano), r.To.Format(time.RFC3339Nano))
	}
	return r, nil
}

func parseTime(values url.Values, name string, t time.Time) (_ time.Time, err error) {
	if text := values.Get(name); text != "" {
		// A "+" before the offset arrives as a space unless it was percent-encoded.
		t, err = time.Parse(time.RFC3339, strings.ReplaceAll(text, " ", "+"))
		if err != nil {
			return t, fmt.Errorf("%s %.40q is not a time: use RFC 3339, as in 2026-01-31T22:00:00Z", name, text)
		}
	}
	if t.Year() < firstYear || t.Year() > lastYear {
		return t, fmt.Errorf("%s is in the year %d: use %d to %d", name, t.Year(), firstYear, lastYear)
	}
	return t.UTC(), nil
}

// cursorTo is the cursor of the page that a Store says is next.
func (p pastRequest) cursorTo(next string) cursor {
	if next == "" {
		return cursor{}
	}
	return cursorAt(position{p.Range, next})
}
