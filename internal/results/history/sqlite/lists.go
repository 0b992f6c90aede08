package sqlite

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"slices"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// position orders a list: by time, and then by the id of a series or an alarm.
type position struct{ time, id int64 }

func (p position) String() string { return fmt.Sprintf("%d_%d", p.time, p.id) }

func (p position) compare(o position) int {
	return cmp.Or(cmp.Compare(p.time, o.time), cmp.Compare(p.id, o.id))
}

func parsePosition(cursor string) (p position, err error) {
	if _, err := fmt.Sscanf(cursor, "%d_%d", &p.time, &p.id); err != nil || p.time < 0 || p.String() != cursor {
		return p, history.ErrCursor
	}
	return p, nil
}

// start is the position that a page comes after.
func start(q history.Query) (position, error) {
	first := position{nanos(q.From), math.MaxInt64}
	if q.After == "" {
		return first, nil
	}
	after, err := parsePosition(q.After)
	return slices.MaxFunc([]position{first, after}, position.compare), err
}

type placed[T any] struct {
	position
	item T
}

// paged takes one item more than the limit as the sign of a next page.
func paged[T any](found []placed[T], limit int) history.Page[T] {
	page := history.Page[T]{Items: []T{}}
	if len(found) > limit {
		found, page.Next = found[:limit], found[limit-1].String()
	}
	for _, f := range found {
		page.Items = append(page.Items, f.item)
	}
	return page
}

// matching is a condition on the parameters 1 to 3 that keyArgs gives. Naming
// the flow outright lets SQLite use an index.
func matching(k history.Key) string {
	flow := "flow = ?1"
	if k.Flow == "" {
		flow = "?1 = ''"
	}
	return flow + " AND ?2 IN ('', method) AND ?3 IN ('', direction)"
}

func keyArgs(k history.Key, more ...any) []any {
	return append([]any{k.Flow, k.Method, k.Direction}, more...)
}

// Intervals implements history.Store.
func (s *Store) Intervals(ctx context.Context, q history.Query) (page history.Page[report.Interval], err error) {
	from, err := start(q)
	if err != nil {
		return page, err
	}
	var found []placed[report.Interval]
	err = s.query(ctx, func(t *txn) error {
		all, err := t.series(matching(q.Key), keyArgs(q.Key)...)
		if err != nil {
			return err
		}
		for _, one := range all {
			w := window{after: from.time, through: nanos(q.To)}
			if one.id > from.id {
				w.after--
			}
			if len(found) > q.Limit {
				w.through = found[q.Limit].time
			}
			some, err := t.first(&one, t.allSources(), w, q.Limit+1)
			if err != nil {
				return err
			}
			for _, iv := range some {
				found = append(found, placed[report.Interval]{position{nanos(iv.Time), one.id}, iv})
			}
			slices.SortFunc(found, func(a, b placed[report.Interval]) int { return a.compare(b.position) })
			found = found[:min(len(found), q.Limit+1)]
		}
		return nil
	})
	return paged(found, q.Limit), err
}

// Alarms implements history.Store.
func (s *Store) Alarms(ctx context.Context, q history.Query) (page history.Page[sla.Alarm], err error) {
	from, err := start(q)
	if err != nil {
		return page, err
	}
	var found []placed[sla.Alarm]
	err = s.query(ctx, func(t *txn) error {
		var at position
		var data []byte
		return t.each("SELECT time, id, json FROM alarms WHERE "+matching(q.Key)+
			" AND time >= ?4 AND (time > ?4 OR id > ?5) AND time <= ?6 ORDER BY time, id LIMIT ?7",
			keyArgs(q.Key, from.time, from.id, nanos(q.To), q.Limit+1), []any{&at.time, &at.id, &data}, func() error {
				found = append(found, placed[sla.Alarm]{position: at})
				return json.Unmarshal(data, &found[len(found)-1].item)
			})
	})
	return paged(found, q.Limit), err
}
