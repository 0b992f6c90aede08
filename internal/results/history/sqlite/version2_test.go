package sqlite

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

// schema2 is an empty file of version 2. It must never change.
const schema2 = schema1 + `
PRAGMA user_version = 2;
CREATE TABLE journal (id INTEGER PRIMARY KEY, data BLOB NOT NULL) STRICT;
CREATE TABLE interval_packs (id INTEGER PRIMARY KEY, shelf INTEGER NOT NULL, time INTEGER NOT NULL, data BLOB NOT NULL) STRICT;
CREATE INDEX interval_packs_by_shelf ON interval_packs (shelf, time);
CREATE TABLE minute_packs (id INTEGER PRIMARY KEY, shelf INTEGER NOT NULL, time INTEGER NOT NULL, data BLOB NOT NULL) STRICT;
CREATE INDEX minute_packs_by_shelf ON minute_packs (shelf, time);
CREATE TABLE unfolded (shelf INTEGER, time INTEGER, pack INTEGER, PRIMARY KEY (shelf, time, pack)) STRICT, WITHOUT ROWID;
`

func TestVersion2HasShelvesOf32(t *testing.T) {
	if shelfOf(31) != 0 || shelfOf(32) != 1 {
		t.Error("files of version 2 would not find their packs")
	}
}

func FuzzPack(f *testing.F) {
	rows := deflateRows([]row{{1, 5, []byte("one")}, {40, 3, nil}})
	f.Add(rows)
	f.Add(encodePack([]piece{{1, 55, true, rows}, {series: 2}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if pieces, err := decodePack(data); err == nil {
			again, err := decodePack(encodePack(pieces))
			if err != nil || !bytes.Equal(encodePack(again), encodePack(pieces)) {
				t.Errorf("%v came back as %v, %v", pieces, again, err)
			}
		}
		if rows, err := inflateRows(data); err == nil {
			again, err := inflateRows(deflateRows(rows))
			if err != nil || !bytes.Equal(deflateRows(again), deflateRows(rows)) {
				t.Errorf("%v came back as %v, %v", rows, again, err)
			}
		}
	})
}

func TestWrongGuessesLoseNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		iv := report.Interval{Time: epoch}
		for _, figure := range []*report.Optional[int64]{
			&iv.SentPackets, &iv.ReceivedPackets, &iv.LostPackets, &iv.SentBytes, &iv.ReceivedBytes, &iv.LostBytes,
			&iv.SentPayloadBytes, &iv.ReceivedPayloadBytes, &iv.LostPayloadBytes,
		} {
			*figure = sometimes(random, int64(random.Uint64())>>random.IntN(64))
		}
		for _, figure := range []*report.Optional[time.Duration]{&iv.Duration, &iv.Delay, &iv.RawDelay} {
			*figure = sometimes(random, time.Duration(random.Uint64())>>random.IntN(64))
		}
		iv.LossRatio, iv.Throughput = sometimes(random, random.NormFloat64()), sometimes(random, random.ExpFloat64()*1e9)
		if got, err := new(series).decode(row{time: nanos(epoch), data: encodeResidue(iv)}); err != nil || !reflect.DeepEqual(got, iv) {
			t.Fatalf("got %+v, %v\nwant %+v", got, err, iv)
		}
	}
}

func sometimes[T comparable](random *rand.Rand, value T) report.Optional[T] {
	if random.IntN(4) == 0 {
		return report.Optional[T]{}
	}
	return report.Some(value)
}
