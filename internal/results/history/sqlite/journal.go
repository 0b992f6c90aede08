package sqlite

import (
	"cmp"
	"maps"
	"slices"
	"sort"
)

// pending is the journal's rows in memory. Queries share it, so only a clone may change.
type pending struct {
	// rows has each series' rows in order of time.
	rows  map[int64][]row
	bytes int64
}

// rowOverhead is the memory that a row takes beside its data.
const rowOverhead = 48

func (p pending) clone() pending {
	rows := make(map[int64][]row, len(p.rows))
	maps.Copy(rows, p.rows)
	return pending{rows, p.bytes}
}

// add appends in place, which leaves all that the clone's original can see as it was.
func (p *pending) add(r row) {
	rows := p.rows[r.series]
	at := countThrough(rows, r.time)
	if at < len(rows) {
		rows = slices.Clip(rows)
	}
	p.rows[r.series] = slices.Insert(rows, at, r)
	p.bytes += int64(len(r.data)) + rowOverhead
}

// countThrough is how many of the ordered rows are of a time or earlier.
func countThrough(rows []row, time int64) int {
	return sort.Search(len(rows), func(i int) bool { return rows[i].time > time })
}

func byTime(a, b row) int { return cmp.Compare(a.time, b.time) }

// journal stores rows that the caller has made pending.
func (t *txn) journal(rows []row) error {
	for some := range slices.Chunk(rows, batchSize) {
		if _, err := t.exec("INSERT INTO journal (data) VALUES (?)", deflateRows(some)); err != nil {
			return err
		}
	}
	return nil
}

// replay reads the journal.
func (t *txn) replay() (pending, error) {
	p := pending{}.clone()
	var data []byte
	err := t.each("SELECT data FROM journal ORDER BY id", nil, []any{&data}, func() error {
		rows, err := inflateRows(data)
		for _, r := range rows {
			p.add(r)
		}
		return err
	})
	return p, err
}
