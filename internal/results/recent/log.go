package recent

import (
	"encoding/binary"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

const (
	chunkBytes = 32 << 10
	sizeBytes  = 4 // before each record
	// textOverhead is a string's header, in a slice that may be half empty.
	textOverhead = 32
)

// log holds the latest records of all flows, packed in order of arrival. It
// has nothing for each flow, so their number changes only how far back it goes.
type log struct {
	budget int // bytes
	keep   time.Duration

	mu     sync.Mutex
	sealed []chunk
	bytes  int // of sealed
	// These are of the open chunk, which records are added to.
	open      codec.Coder
	table     codec.Table
	textBytes int
	newest    time.Time
	// added counts all records, and opened those before the open chunk.
	added, opened int64
	// horizon is the time after which nothing has been forgotten.
	horizon time.Time
}

// chunk is a run of records, which share its texts. It never changes, so readers need no lock.
type chunk struct {
	data   []byte
	table  codec.Table
	first  int64 // the serial number of its first record
	newest time.Time
	bytes  int
}

// add appends a record, whose fields past the head are coded by body.
func (l *log) add(key record.Key, t time.Time, body func(*codec.Coder)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.table.Places == nil {
		l.table.Places = map[string]int{}
	}
	start, knownTexts := len(l.open.Bytes()), len(l.table.Texts)
	l.open = codec.Writer(append(l.open.Bytes(), make([]byte, sizeBytes)...))
	l.open.Table = &l.table
	codeHead(&l.open, &key, &t)
	body(&l.open)
	data := l.open.Bytes()
	binary.LittleEndian.PutUint32(data[start:], uint32(len(data)-start))
	for _, text := range l.table.Texts[knownTexts:] {
		l.textBytes += textOverhead + len(text)
	}
	l.added++
	l.newest = later(l.newest, t)
	if len(data)+l.textBytes >= chunkBytes {
		l.seal()
	}
}

// seal closes the open chunk, and forgets those that are past the budget or too old.
func (l *log) seal() {
	full := l.openChunk()
	full.data = slices.Clone(full.data) // sheds the spare capacity
	full.bytes = cap(full.data) + l.textBytes
	l.sealed, l.bytes = append(l.sealed, full), l.bytes+full.bytes
	clear(l.table.Places)
	l.open, l.table.Texts, l.textBytes = codec.Writer(make([]byte, 0, chunkBytes)), nil, 0
	l.opened, l.newest = l.added, time.Time{}
	for len(l.sealed) > 0 && (l.bytes > l.budget || full.newest.Sub(l.sealed[0].newest) > l.keep) {
		l.bytes, l.horizon = l.bytes-l.sealed[0].bytes, later(l.horizon, l.sealed[0].newest)
		l.sealed[0], l.sealed = chunk{}, l.sealed[1:]
	}
}

func (l *log) openChunk() chunk {
	return chunk{data: l.open.Bytes(), table: codec.Table{Texts: l.table.Texts}, first: l.opened, newest: l.newest}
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

// packed is a record that has its head unpacked, and the rest on demand.
type packed struct {
	record.Key
	time   time.Time
	serial int64
	body   codec.Coder
}

// matching yields, in order of arrival, the records that have the key's
// non-empty fields. Each is valid until the next.
func (v view) matching(key record.Key) iter.Seq[*packed] {
	return func(yield func(*packed) bool) {
		var r packed
		for i := range v.chunks {
			c := &v.chunks[i]
			if key.Flow != "" && !slices.Contains(c.table.Texts, key.Flow) {
				continue
			}
			for rest, serial := c.data, c.first; len(rest) > 0; serial++ {
				size := binary.LittleEndian.Uint32(rest)
				r.serial, r.body = serial, codec.Reader(rest[sizeBytes:size])
				r.body.Table = &c.table
				codeHead(&r.body, &r.Key, &r.time)
				if admits(key.Flow, r.Flow) && admits(key.Method, r.Method) && admits(key.Direction, r.Direction) && !yield(&r) {
					return
				}
				rest = rest[size:]
			}
		}
	}
}

func (r packed) interval() report.Interval {
	iv := report.Interval{Method: r.Method, Flow: r.Flow, Direction: r.Direction, Time: r.time}
	record.Code(&r.body, &iv)
	return iv
}

func (r packed) alarm() sla.Alarm {
	a := sla.Alarm{Method: r.Method, Flow: r.Flow, Direction: r.Direction, Time: r.time}
	codeAlarm(&r.body, &a)
	return a
}

func admits[T ~string](wanted, value T) bool { return wanted == "" || wanted == value }

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
