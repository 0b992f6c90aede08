package sqlite

import "github.com/flowpm/flowpm/internal/results/history"

// entry is a record that waits to be written.
type entry struct {
	history.Key
	time int64
	// change is empty for an interval. For an alarm, data is JSON.
	change string
	data   []byte
}

// outcome counts a batch's records. The rest were there already.
type outcome struct{ stored, tooOld int64 }

func (t *txn) write(batch []entry) (o outcome, err error) {
	t.pending = t.pending.clone()
	seen := map[history.Key]*series{}
	var fresh []row
	for _, e := range batch {
		var added bool
		if e.change != "" {
			added, err = t.exec("INSERT OR IGNORE INTO alarms (time, flow, method, direction, change, json) VALUES (?, ?, ?, ?, ?, ?)",
				e.time, e.Flow, e.Method, e.Direction, e.change, string(e.data))
		} else {
			if seen[e.Key] == nil {
				seen[e.Key], err = t.ensureSeries(e.Key)
				if err != nil {
					return o, err
				}
			}
			s := seen[e.Key]
			// With its twin expired, a repeat could not be told from a new record.
			if e.time <= s.expired[raw] {
				o.tooOld++
				continue
			}
			added, err = t.isNew(s, e.time)
			if added {
				fresh = append(fresh, row{s.id, e.time, e.data})
				t.pending.add(fresh[len(fresh)-1])
			}
		}
		if err != nil {
			return o, err
		}
		if added {
			o.stored++
		}
	}
	return o, t.journal(fresh)
}

func (t *txn) ensureSeries(k history.Key) (*series, error) {
	found, err := t.series("flow = ? AND method = ? AND direction = ?", k.Flow, k.Method, k.Direction)
	if err != nil {
		return nil, err
	}
	if len(found) > 0 {
		return &found[0], nil
	}
	s := &series{Key: k}
	return s, t.each("INSERT INTO series (flow, method, direction) VALUES (?, ?, ?) RETURNING id",
		[]any{k.Flow, k.Method, k.Direction}, []any{&s.id}, nil)
}

func (t *txn) isNew(s *series, time int64) (bool, error) {
	twins, err := t.first(s, t.allSources(), window{after: time - 1, through: time}, 1)
	return len(twins) == 0, err
}
