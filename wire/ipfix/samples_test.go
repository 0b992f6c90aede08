package ipfix

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

type sampleMessage struct {
	Length           int
	ExportTime       uint32 `json:"export_time"`
	Sequence, Domain uint32
	Sets             []struct {
		ID         uint16
		NoTemplate bool `json:"no_template"`
		Templates  []struct{ ID uint16 }
		Records    [][]struct {
			PEN        uint32
			ID         uint16
			Hex, Value string
		}
	}
}

type sampleRecord struct {
	Template uint16
	Elements []Element
	Values   string
}

// TestSamples decodes captures from real exporters: each NAME.ipfix in the folder
// FLOWPM_IPFIX_SAMPLES, against NAME.expected.json. They are not ours to ship,
// so this test may be left out even under FLOWPM_NO_SKIP.
func TestSamples(t *testing.T) {
	folder := os.Getenv("FLOWPM_IPFIX_SAMPLES")
	if folder == "" {
		labtest.NotChecked(t, "other exporters' captures, since FLOWPM_IPFIX_SAMPLES names no folder of them")
	}
	files, _ := filepath.Glob(filepath.Join(folder, "*.ipfix"))
	if len(files) < 12 {
		t.Fatalf("%s has %d captures, want all 12", folder, len(files))
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			var expected struct{ Messages []sampleMessage }
			if err := json.Unmarshal(readFile(t, strings.TrimSuffix(file, "ipfix")+"expected.json"), &expected); err != nil {
				t.Fatal(err)
			}
			d, rest := newDecoder(Stream), readFile(t, file)
			for _, want := range expected.Messages {
				checkSample(t, d, rest[:want.Length], want)
				rest = rest[want.Length:]
			}
			if len(rest) > 0 {
				t.Errorf("%d bytes are left", len(rest))
			}
		})
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func checkSample(t *testing.T, d *Decoder[Template], b []byte, sample sampleMessage) {
	want := Message{Header: Header{sample.Length, sample.ExportTime, sample.Sequence, sample.Domain}}
	var wantRecords, records []sampleRecord
	for _, set := range sample.Sets {
		want.Templates += len(set.Templates)
		want.Records += len(set.Records)
		if set.NoTemplate {
			want.UnknownSets++
		}
		for _, fields := range set.Records {
			r := sampleRecord{Template: set.ID}
			for _, f := range fields {
				r.Elements, r.Values = append(r.Elements, Element{f.PEN, f.ID}), r.Values+f.Hex+","
				if n, err := strconv.ParseUint(f.Value, 10, 64); err == nil {
					if got, _ := Unsigned(unhex(f.Hex)); got != n {
						t.Errorf("%s reads as %d, want %d", f.Hex, got, n)
					}
				}
			}
			wantRecords = append(wantRecords, r)
		}
	}
	got, err := d.Decode(b, func(template Template, data Record) {
		r := sampleRecord{Template: template.ID}
		for i, f := range template.Fields {
			r.Elements, r.Values = append(r.Elements, f.Element), r.Values+hex.EncodeToString(data.Value(i))+","
		}
		records = append(records, r)
	})
	got.OutOfSequence = false // the captures join messages that were far apart
	if err != nil || got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	if diff := cmp.Diff(wantRecords, records); diff != "" {
		t.Error(diff)
	}
}
