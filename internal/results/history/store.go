package history

import (
	"context"
	"errors"
	"time"

	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// Store answers queries, and is safe for concurrent use. An unknown flow gives
// an empty answer, not an error.
type Store interface {
	// Intervals and Alarms are in order of time.
	Intervals(context.Context, Query) (Page[report.Interval], error)
	Alarms(context.Context, Query) (Page[sla.Alarm], error)
	// Series charts the first Key that matches, by method and then direction,
	// in about Query.Limit points at most.
	Series(context.Context, Query) (Series, error)
	// Report is in order of flow, method and direction.
	Report(context.Context, Query) (Page[Report], error)
	Status() Status
}

// ErrCursor says that Query.After was not the Next of such a query.
var ErrCursor = errors.New("after is not a cursor of this list: pass the previous answer's next, unchanged")

// Key names one direction of a flow.
type Key = record.Key

// Range holds the times after From, up to and including To, since a record's
// time is the end of its interval.
type Range struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// Contains reports whether a record of this time is in the range.
func (r Range) Contains(t time.Time) bool { return t.After(r.From) && !t.After(r.To) }

// Query selects records. An empty field of the Key matches all.
type Query struct {
	Key
	Range
	// Limit is positive.
	Limit int
	// After is empty, or the previous page's Next.
	After string
}

// Page is part of a list. Next is empty on the last.
type Page[T any] struct {
	Items []T
	Next  string
}

// Status says how storing goes.
type Status struct {
	// Persistent is false of a store in memory.
	Persistent bool `json:"persistent"`
	// Stored and Dropped count intervals and alarms since the daemon started.
	Stored  int64 `json:"stored"`
	Dropped int64 `json:"dropped"`
	// Error is known while writing fails.
	Error report.Optional[string] `json:"error"`
	// DiskFull may be true before writing fails, while the file still has room of its own.
	DiskFull bool `json:"disk_full"`
}

// Ceil returns the end of the step that a record of time t belongs to.
func Ceil(t time.Time, step time.Duration) time.Time { return t.Add(step - 1).Truncate(step) }
