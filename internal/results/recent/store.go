// Package recent is the history.Store of a daemon that has no history file: the
// latest intervals and alarms of all flows, in a fixed amount of memory.
package recent

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// Alarms have a budget of their own, so that a flood of intervals does not push them out.
const (
	intervalBudget = 22 << 20
	alarmBudget    = 2 << 20
	keepIntervals  = 2 * time.Hour
	keepAlarms     = 7 * 24 * time.Hour
)

// Store takes memory only as records come. It is safe for concurrent use, and
// a query never holds up a record.
type Store struct {
	intervals, alarms log
	now               func() time.Time
}

// New returns an empty Store.
func New() *Store {
	return &Store{log{budget: intervalBudget, keep: keepIntervals}, log{budget: alarmBudget, keep: keepAlarms}, time.Now}
}

// Interval keeps a record. With Alarm and Summary, it makes a Store an output.Printer that never fails.
func (s *Store) Interval(iv report.Interval) error {
	s.intervals.add(record.KeyOf(&iv), iv.Time, func(c *codec.Coder) { record.Code(c, &iv) })
	return nil
}

// Alarm keeps a change of an alarm.
func (s *Store) Alarm(a sla.Alarm) error {
	s.alarms.add(record.Key{Method: a.Method, Flow: a.Flow, Direction: a.Direction}, a.Time, func(c *codec.Coder) { codeAlarm(c, &a) })
	return nil
}

// Summary keeps nothing.
func (*Store) Summary(report.Summary) error { return nil }

// Status implements history.Store.
func (s *Store) Status() history.Status {
	return history.Status{Stored: s.intervals.count() + s.alarms.count()}
}

// Intervals implements history.Store.
func (s *Store) Intervals(_ context.Context, q history.Query) (history.Page[report.Interval], error) {
	return list(s.intervals.view(), q, packed.interval)
}

// Alarms implements history.Store.
func (s *Store) Alarms(_ context.Context, q history.Query) (history.Page[sla.Alarm], error) {
	return list(s.alarms.view(), q, packed.alarm)
}

func list[T any](v view, q history.Query, unpack func(packed) T) (page history.Page[T], err error) {
	var start packed
	if q.After != "" {
		var ns int64
		if _, err := fmt.Sscanf(q.After, "%d.%d", &ns, &start.serial); err != nil {
			return page, history.ErrCursor
		}
		start.time = time.Unix(0, ns)
	}
	first := least[packed]{n: q.Limit + 1, compare: byTime}
	for r := range v.matching(q.Key) {
		if q.Contains(r.time) && byTime(*r, start) >= 0 {
			first.offer(*r)
		}
	}
	for i, r := range first.sorted() {
		if i == q.Limit {
			page.Next = fmt.Sprintf("%d.%d", r.time.UnixNano(), r.serial)
		} else {
			page.Items = append(page.Items, unpack(r))
		}
	}
	return page, nil
}

func byTime(a, b packed) int { return cmp.Or(a.time.Compare(b.time), cmp.Compare(a.serial, b.serial)) }

// least finds the n smallest distinct items of many, in room for 2n.
type least[T any] struct {
	n       int
	compare func(a, b T) int
	items   []T
	// full says that items begins with n in order.
	full bool
}

func (l *least[T]) offer(item T) {
	if l.full && l.compare(item, l.items[l.n-1]) >= 0 {
		return
	}
	l.items = append(l.items, item)
	if len(l.items) == 2*l.n {
		l.sorted()
	}
}

func (l *least[T]) sorted() []T {
	slices.SortFunc(l.items, l.compare)
	l.items = slices.CompactFunc(l.items, func(a, b T) bool { return l.compare(a, b) == 0 })
	l.items, l.full = l.items[:min(l.n, len(l.items))], len(l.items) >= l.n
	return l.items
}
