package recent

import (
	"encoding/binary"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

const (
	chunkBytes = 32 << 10
	sizeBytes  = 4 // before each record
)

// log holds the latest records of all flows, packed in order of arrival. It
// has nothing for each flow, so their number changes only how far back it goes.
type log struct {
	budget int // bytes
	keep   time.Duration

	mu     sync.Mutex
	sealed []chunk
	bytes  int // of sealed
	open   coder
	newest time.Time // of open
	// added counts all records, and opened those before the open chunk.
	added, opened int64
	// horizon is the time after which nothing has been forgotten.
	horizon time.Time
}

// chunk is a run of records, which share its texts. It never changes, so readers need no lock.
type chunk struct {
	data   []byte
	texts  []string
	first  int64 // the serial number of its first record
	newest time.Time
	bytes  int
}

// add appends a record, whose fields past the head are coded by body.
func (l *log) add(key history.Key, t time.Time, body func(*coder)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := &l.open
	if c.places == nil {
		c.places = map[string]int{}
	}
	start := len(c.data)
	c.data, c.bit = append(c.data, make([]byte, sizeBytes)...), 0
	c.head(&key, &t)
	body(c)
	binary.LittleEndian.PutUint32(c.data[start:], uint32(len(c.data)-start))
	l.added++
	l.newest = later(l.newest, t)
	if len(c.data)+c.textBytes >= chunkBytes {
		l.seal()
	}
}

// seal closes the open chunk, and forgets those that are past the budget or too old.
func (l *log) seal() {
	full := l.openChunk()
	full.data = slices.Clone(full.data) // sheds the spare capacity
	full.bytes = cap(full.data) + l.open.textBytes
	l.sealed, l.bytes = append(l.sealed, full), l.bytes+full.bytes
	clear(l.open.places)
	l.open = coder{data: make([]byte, 0, chunkBytes), places: l.open.places}
	l.opened, l.newest = l.added, time.Time{}
	for len(l.sealed) > 0 && (l.bytes > l.budget || full.newest.Sub(l.sealed[0].newest) > l.keep) {
		l.bytes, l.horizon = l.bytes-l.sealed[0].bytes, later(l.horizon, l.sealed[0].newest)
		l.sealed[0], l.sealed = chunk{}, l.sealed[1:]
	}
}

func (l *log) openChunk() chunk {
	return chunk{data: l.open.data, texts: l.open.texts, first: l.opened, newest: l.newest}
}

// view is a log at one moment.
type view struct {
	chunks  []chunk
	horizon time.Time
}

func (l *log) view() view {
	l.mu.Lock()
	defer l.mu.Unlock()
	return view{append(slices.Clone(l.sealed), l.openChunk()), l.horizon}
}

func (l *log) count() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.added
}

// record has its head unpacked, and the rest on demand.
type record struct {
	history.Key
	time   time.Time
	serial int64
	body   coder
}

// matching yields, in order of arrival, the records that have the key's
// non-empty fields. Each is valid until the next.
func (v view) matching(key history.Key) iter.Seq[*record] {
	return func(yield func(*record) bool) {
		var r record
		for _, c := range v.chunks {
			if key.Flow != "" && !slices.Contains(c.texts, key.Flow) {
				continue
			}
			for rest, serial := c.data, c.first; len(rest) > 0; serial++ {
				r.serial, r.body = serial, coder{data: rest, texts: c.texts, at: sizeBytes}
				r.body.head(&r.Key, &r.time)
				if admits(key.Flow, r.Flow) && admits(key.Method, r.Method) && admits(key.Direction, r.Direction) && !yield(&r) {
					return
				}
				rest = rest[binary.LittleEndian.Uint32(rest):]
			}
		}
	}
}

func (r record) interval() report.Interval {
	iv := report.Interval{Method: r.Method, Flow: r.Flow, Direction: r.Direction, Time: r.time}
	r.body.interval(&iv)
	return iv
}

func (r record) alarm() sla.Alarm {
	a := sla.Alarm{Method: r.Method, Flow: r.Flow, Direction: r.Direction, Time: r.time}
	r.body.alarm(&a)
	return a
}

func admits[T ~string](wanted, value T) bool { return wanted == "" || wanted == value }

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
