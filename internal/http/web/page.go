package web

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/flowpm/flowpm/report"
)

const (
	defaultLimit = 500
	maxLimit     = 5000
)

var errCursor = errors.New("next is not a cursor of this list: pass on the previous page's next, unchanged")

// pageRequest asks for up to limit items, from the one whose key is from. Keys
// and not offsets mark the place, so an item that stays is listed exactly once
// however many others come and go between pages.
type pageRequest[K any] struct {
	from    K
	limit   int
	filters url.Values
}

func parsePage[K any](rawQuery string, filters ...string) (pageRequest[K], error) {
	query, err := url.ParseQuery(rawQuery)
	page := pageRequest[K]{filters: query}
	if err != nil {
		return page, fmt.Errorf("%w: percent-encode the values", err)
	}
	known := slices.Concat(filters, []string{"limit", "next", "after"})
	for name, values := range query {
		if !slices.Contains(known, name) {
			return page, fmt.Errorf("unknown parameter %q: use %s", name, strings.Join(known, ", "))
		}
		if len(values) > 1 {
			return page, fmt.Errorf("parameter %q is repeated: give it once", name)
		}
	}
	page.limit, err = parseCount(query, "limit", defaultLimit, maxLimit)
	if err != nil {
		return page, err
	}
	if query.Has("next") && query.Has("after") {
		return page, errors.New("after is another name for next: give one of them")
	}
	if cursor := query.Get("next") + query.Get("after"); cursor != "" {
		text, err := base64.RawURLEncoding.DecodeString(cursor)
		if err != nil || json.Unmarshal(text, &page.from) != nil {
			return page, errCursor
		}
	}
	return page, nil
}

func parseCount(query url.Values, name string, usual, most int) (int, error) {
	if !query.Has(name) {
		return usual, nil
	}
	n, err := strconv.Atoi(query.Get(name))
	if err != nil || n < 1 || n > most {
		return 0, fmt.Errorf("%s %q is out of range: use 1 to %d", name, query.Get(name), most)
	}
	return n, nil
}

// admits reports whether a filter is absent, or asks for value.
func (p pageRequest[K]) admits(filter, value string) bool {
	return !p.filters.Has(filter) || p.filters.Get(filter) == value
}

// cursor marks where the next page starts, and is null on the last.
type cursor = report.Optional[string]

func cursorAt[K any](key K) cursor {
	text, _ := json.Marshal(key) // keys hold only text, numbers and addresses
	return report.Some(base64.RawURLEncoding.EncodeToString(text))
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	text, err := json.Marshal(body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(text, '\n')) // fails only if the client has gone
}

func writeError(w http.ResponseWriter, status int, err error) {
	writeJSON(w, status, map[string]string{"error": err.Error()})
}
