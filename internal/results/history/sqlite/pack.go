package sqlite

import (
	"bytes"
	"compress/flate"
	"io"
	"strconv"
	"sync"

	"github.com/flowpm/flowpm/internal/codec"
)

// The layouts here, and shelfSize, are part of the file format.

const shelfSize = 32

func shelfOf(series int64) int64 { return series / shelfSize }

// row is an interval as encodeResidue gives it.
type row struct {
	series, time int64
	data         []byte
}

func codeRows(c *codec.Coder, rows *[]row) {
	var previous row
	for i := range codec.List(c, rows) {
		r := &(*rows)[i]
		series, time := r.series-previous.series, r.time-previous.time
		codec.Ints(c, &series, &time)
		codec.Blob(c, &r.data)
		if c.Reading() {
			r.series, r.time = previous.series+series, previous.time+time
		}
		previous = *r
	}
}

// maxInflated bounds the memory that damaged bytes can ask for.
const maxInflated = 256 << 20

var (
	deflaters = sync.Pool{New: func() any {
		w, _ := flate.NewWriter(nil, flate.BestSpeed) // fails only for a bad level
		return w
	}}
	inflaters = sync.Pool{New: func() any { return flate.NewReader(nil) }}
)

// deflateRows makes a row of the journal, or a piece of intervals.
func deflateRows(rows []row) []byte {
	c := codec.Writer(nil)
	codeRows(&c, &rows)
	var out bytes.Buffer
	w := deflaters.Get().(*flate.Writer)
	defer deflaters.Put(w)
	w.Reset(&out)
	_, _ = w.Write(c.Bytes()) // a Buffer does not fail
	_ = w.Close()
	return out.Bytes()
}

func inflateRows(data []byte) (rows []row, err error) {
	r := inflaters.Get().(io.Reader)
	defer inflaters.Put(r)
	if err := r.(flate.Resetter).Reset(bytes.NewReader(data), nil); err != nil {
		return nil, err
	}
	plain, err := io.ReadAll(io.LimitReader(r, maxInflated))
	if err != nil {
		return nil, codec.ErrDamaged
	}
	c := codec.Reader(plain)
	codeRows(&c, &rows)
	return rows, c.End()
}

// piece is one series' part of a pack: its deflated rows in order of time, or its roll-up.
type piece struct {
	series int64
	// early is how long before the pack's time the last interval ended. A roll-up has none.
	early int64
	// spanning is whether any of the intervals has a history.Span.
	spanning bool
	data     []byte
}

func codePack(c *codec.Coder, pieces *[]piece) {
	for i := range codec.List(c, pieces) {
		p := &(*pieces)[i]
		codec.Ints(c, &p.series, &p.early)
		codec.Flags(c, &p.spanning)
		codec.Blob(c, &p.data)
	}
}

func encodePack(pieces []piece) []byte {
	c := codec.Writer(nil)
	codePack(&c, &pieces)
	return c.Bytes()
}

func decodePack(data []byte) (pieces []piece, err error) {
	c := codec.Reader(data)
	codePack(&c, &pieces)
	return pieces, c.End()
}

// packRef is where a pack is. Its time is the end of its minute.
type packRef struct {
	tier     int
	id, time int64
}

// packs finds a tier's packs. The query's columns are an id and a time.
func (t *txn) packs(tier int, query string, args ...any) (found []packRef, err error) {
	ref := packRef{tier: tier}
	err = t.each(query, args, []any{&ref.id, &ref.time}, func() error { found = append(found, ref); return nil })
	return found, err
}

// maxCached is the bytes of packs that a transaction keeps for the shelf's next series.
const maxCached = 8 << 20

// load reads those of one tier's packs that are not cached, in one query.
func (t *txn) load(refs ...packRef) error {
	if t.cache == nil || t.cached > maxCached {
		t.cache, t.cached = map[packRef][]piece{}, 0
	}
	ids := []byte("[")
	for _, ref := range refs {
		if _, cached := t.cache[ref]; !cached {
			ids = append(strconv.AppendInt(ids, ref.id, 10), ',')
		}
	}
	if len(ids) == 1 {
		return nil
	}
	ids[len(ids)-1] = ']'
	ref := packRef{tier: refs[0].tier}
	var data []byte
	return t.each("SELECT id, time, data FROM "+tiers[ref.tier].packs+" WHERE id IN (SELECT value FROM json_each(?))",
		[]any{string(ids)}, []any{&ref.id, &ref.time, &data}, func() error {
			pieces, err := decodePack(data)
			t.cache[ref], t.cached = pieces, t.cached+len(data)
			return err
		})
}

func (t *txn) pieces(ref packRef) ([]piece, error) {
	if pieces, cached := t.cache[ref]; cached {
		return pieces, nil
	}
	err := t.load(ref)
	pieces, found := t.cache[ref]
	if err == nil && !found {
		err = codec.ErrDamaged
	}
	return pieces, err
}

// pieceOf gives a piece without data if the series has none in the pack.
func (t *txn) pieceOf(s *series, ref packRef) (piece, error) {
	pieces, err := t.pieces(ref)
	for _, p := range pieces {
		if p.series == s.id {
			return p, nil
		}
	}
	return piece{}, err
}
