package sqlite

import (
	"maps"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
)

// settle moves the pending rows into packs, but for those in a window, whose minute is not over.
func (t *txn) settle(stay window) error {
	// Going first, this frees pages for the packs, so that a full disk seldom stands in the way.
	if _, err := t.exec("DELETE FROM journal"); err != nil {
		return err
	}
	all := t.pending.rows
	t.pending = pending{}.clone()
	var staying []row
	shelves := map[int64][]int64{}
	for _, id := range slices.Sorted(maps.Keys(all)) {
		shelves[shelfOf(id)] = append(shelves[shelfOf(id)], id)
	}
	for _, shelf := range slices.Sorted(maps.Keys(shelves)) {
		p := packer{raw: {}, minutes: {}}
		for _, id := range shelves[shelf] {
			rows := all[id]
			from, to := countThrough(rows, stay.after), countThrough(rows, stay.through)
			staying = append(staying, rows[from:to]...)
			if err := t.settleSeries(p, slices.Concat(rows[:from], rows[to:])); err != nil {
				return err
			}
		}
		if err := t.shelve(shelf, p); err != nil {
			return err
		}
	}
	for _, r := range staying {
		t.pending.add(r)
	}
	return t.journal(staying)
}

// packer gathers a shelf's pieces, by tier and by the end of their minute.
type packer [hours]map[int64][]piece

// maxSpan bounds the roll-ups that one record's time is spread over.
const maxSpan = 31 * 24 * time.Hour

// settleSeries makes the pieces of one series' rows, which are in order of time.
func (t *txn) settleSeries(p packer, rows []row) error {
	if len(rows) == 0 {
		return nil
	}
	s := series{id: rows[0].series}
	err := t.each("UPDATE series SET rolled = max(rolled, ?) WHERE id = ? RETURNING hours_expired",
		[]any{rows[len(rows)-1].time, s.id}, []any{&s.expired[hours]}, nil)
	if err != nil {
		return err
	}
	sums := map[int64]*history.Sum{}
	for len(rows) > 0 {
		end := minuteOf(rows[0].time)
		minute := rows[:countThrough(rows, end)]
		rows = rows[len(minute):]
		spanning := false
		for _, r := range minute {
			iv, err := s.decode(r)
			if err != nil {
				return err
			}
			spanning = spanning || history.Span(&iv) > 0
			began := max(r.time-int64(min(max(history.Span(&iv), 1), maxSpan)), s.expired[hours])
			for at := end; at > began; at -= int64(time.Minute) {
				if sums[at] == nil {
					sums[at] = new(history.Sum)
				}
				sums[at].Add(&iv, history.Range{From: instant(at).Add(-time.Minute), To: instant(at)})
			}
		}
		p[raw][end] = append(p[raw][end], piece{s.id, end - minute[len(minute)-1].time, spanning, deflateRows(minute)})
	}
	for end, sum := range sums {
		p[minutes][end] = append(p[minutes][end], piece{series: s.id, data: sum.Encode()})
	}
	return nil
}

func (t *txn) shelve(shelf int64, p packer) error {
	for tier, byMinute := range p {
		for _, end := range slices.Sorted(maps.Keys(byMinute)) {
			_, err := t.exec("INSERT INTO "+tiers[tier].packs+" (shelf, time, data) VALUES (?, ?, ?)", shelf, end, encodePack(byMinute[end]))
			if err == nil && tier == minutes {
				_, err = t.exec("INSERT INTO unfolded VALUES (?, ?, last_insert_rowid())", shelf, end)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
