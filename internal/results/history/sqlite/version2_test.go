package sqlite

import (
	"bytes"
	"testing"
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
