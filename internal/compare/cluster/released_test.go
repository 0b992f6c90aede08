package cluster

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"os"
	"reflect"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/report"
)

// The first release wrote the files testdata/released-*, which must never change.

func golden(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// The file has an owner's claim after 41 events, and then its first message.
func TestReleasedResultsAreFollowedAndCounted(t *testing.T) {
	in := &Instance{bus: &bus{warnings: throttle.New(slog.New(slog.DiscardHandler))}}
	var intervals []report.Interval
	var forgotten []string
	var published []uint64
	for line := range bytes.Lines(golden(t, "released-results.jsonl")) {
		in.pass(&jetstream.RawStreamMsg{Data: line},
			func(iv report.Interval) { intervals = append(intervals, iv) }, func(name string) { forgotten = append(forgotten, name) })
		var message results[json.RawMessage]
		if err := json.Unmarshal(line, &message); err != nil {
			t.Fatal(err)
		}
		published = append(published, message.First+uint64(len(message.Events)))
	}
	if !reflect.DeepEqual(intervals, specimen.Whole()) {
		t.Errorf("got %+v\nwant %+v", intervals, specimen.Whole())
	}
	if !reflect.DeepEqual(forgotten, []string{"whole"}) || !reflect.DeepEqual(published, []uint64{41, 46}) {
		t.Errorf("%q were forgotten, and the counts of events are %d", forgotten, published)
	}
}
