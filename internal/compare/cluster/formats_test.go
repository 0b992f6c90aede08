package cluster

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/internal/testing/specimen"
)

// The bytes are worked out by hand. A whole number is twice its value, a
// text follows its length, and flags fill their byte from the lowest bit.
var (
	batch2 = batch{Source: "a", Arrived: time.Unix(1, 2).UTC(), Records: []ipfpm.Record{{
		Kind: ipfpm.Loss, Agent: 4, Exporter: "::1", Flow: 5, TLP: 6, Period: 7, HasStatus: true, Upstream: true,
		ExportTime: time.Unix(8, 9).UTC(), Timestamp: time.Unix(10, 11).UTC(),
		Packets: 12, Octets: 13, Weight: 14, Resolution: 15, ClockError: 16,
		Setup: ipfpm.Setup{Role: 17, LossBit: 18, DelayBit: 19, DelayMethod: 20, Hop: 21, TLPs: 22, Period: 23},
		Selector: counters.Flow{
			Src: netip.MustParsePrefix("192.0.2.0/24"), Proto: 25, SrcPort: 26, DstPort: 27, DSCP: 28, ByDSCP: true,
		},
		SrcPortSet: 29, DstPortSet: 30,
		Block: ipfpm.Block{
			Epoch: 31, PayloadOctets: 32, Unmarked: 33, Voids: 36, IPOptions: 37, VoidReason: 38, SizeClass: 39, Timed: true,
			Detail: counters.Detail{EmptyPackets: 34, OtherClasses: 35, Place: 40, Obstacle: 41, WirePackets: true},
		},
	}}}
	batch2Bytes = slices.Concat([]byte("flowpm batch 2\n"), []byte{
		2, 'a', 0b1110_1011, 2, 4, 2, // the source, flags, the arrival, one record
		6, 8, 10, 12, 14, // kind to period
		16, 18, 20, 22, 24, 26, 28, 30, 32, // the times, and packets to clock error
		34, 36, 38, 40, 42, 44, 46, // the setup
		8, 192, 0, 2, 0, 48, 0b0101_0010, 50, 52, 54, 56, 58, 60, // the selector, with more flags
		62, 64, 66, 68, 70, 72, 74, 76, 78, 80, 82, // the block
		6, ':', ':', '1', // the exporter
	})

	checkpoint2 = checkpoint{snapshot: []byte("snap"), upcoming: time.Unix(14, 15).UTC(), progress: progress{
		unheardUntil: time.Unix(12, 13).UTC(), read: 1, events: 2, unsent: []string{"{}"}, now: time.Unix(3, 4).UTC(),
		merger: merger{
			stored: time.Unix(5, 6).UTC(), running: 7, sources: map[string]source{"b": {heard: 11}, "a": {time.Unix(8, 9).UTC(), 10}},
			records: 1, held: []batch{{Source: "b"}},
		},
	}}
	checkpoint2Bytes = slices.Concat([]byte("flowpm checkpoint 2\n"), []byte{
		2, 4, 0b1010_1111, 2, 4, '{', '}', 6, 8, // read, events, flags, one unsent, now
		10, 12, 14, 4, 2, 'a', 16, 18, 20, 2, 'b', 22, // stored, running, two sources
		2, 2, 2, 'b', 0, // records, one empty batch
		24, 26, 0b1, 28, 30, // until when agents are unheard, flags, the upcoming batch
		8, 's', 'n', 'a', 'p',
	})
)

func TestTheBytesOfEachLayout(t *testing.T) {
	if got, err := decodeBatch(batch2Bytes); err != nil || !reflect.DeepEqual(got, batch2) || !bytes.Equal(batch2.encode(), batch2Bytes) {
		t.Errorf("a batch's layout has changed, so raise its version: read %+v, %v; wrote %v", got, err, batch2.encode())
	}
	got, err := decodeCheckpoint(checkpoint2Bytes)
	if err != nil || !reflect.DeepEqual(got, checkpoint2) || !bytes.Equal(checkpoint2.encode(), checkpoint2Bytes) {
		t.Errorf("a checkpoint's layout has changed, so raise its version: read %+v, %v; wrote %v", got, err, checkpoint2.encode())
	}
}

func TestEveryFieldIsInItsLayout(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var want checkpoint
		var r ipfpm.Record
		var s source
		specimen.Fill(random, &want)
		specimen.Fill(random, &r)
		specimen.Fill(random, &s)
		r.Selector.SrcPorts, r.Selector.DstPorts = counters.Ports{}, counters.Ports{}
		for i := range want.merger.held {
			want.merger.held[i].Records = []ipfpm.Record{r}
		}
		want.merger.sources, want.snapshot = map[string]source{"a": s}, append(want.snapshot, 1)
		want.events = max(want.events, uint64(len(want.unsent)))
		if got, err := decodeCheckpoint(want.encode()); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
		}
	}
}

func TestABatchIsReadBackOnlyAsItsOwnVersion(t *testing.T) {
	if got, err := decodeBatch(sample.encode()); err != nil || !reflect.DeepEqual(got, sample) {
		t.Errorf("got %+v, %v", got, err)
	}
	newer := bytes.Replace(batch2Bytes, []byte(" 2\n"), []byte(" 20\n"), 1)
	for _, data := range [][]byte{golden(t, "released-batch.bin"), newer, checkpoint2Bytes} {
		if _, err := decodeBatch(data); !errors.Is(err, codec.ErrVersion) {
			t.Errorf("%q as a batch gives %v", data, err)
		}
	}
}

func TestACheckpointOfAnotherVersionIsNotResumed(t *testing.T) {
	// The last is of this version, but its snapshot is not.
	for _, data := range [][]byte{golden(t, "released-checkpoint.bin"), batch2Bytes, checkpoint2Bytes} {
		var o owner
		saved, err := decodeCheckpoint(data)
		if err == nil {
			err = o.resume(&saved)
		}
		if !errors.Is(err, codec.ErrVersion) || !reflect.DeepEqual(o, owner{}) {
			t.Errorf("%q as a checkpoint gives %v, and leaves %+v", data, err, o)
		}
	}
}

func TestAMessageOfTheWrongLengthIsDamaged(t *testing.T) {
	for n := len(batchHeader); n <= len(batch2Bytes)+1; n++ {
		_, err := decodeBatch(append(slices.Clone(batch2Bytes), 0)[:n])
		if errors.Is(err, codec.ErrDamaged) == (n == len(batch2Bytes)) {
			t.Errorf("%d bytes of %d give %v", n, len(batch2Bytes), err)
		}
	}
}

func FuzzBatch(f *testing.F) {
	f.Add(sample.encode())
	f.Add(batch2Bytes)
	f.Fuzz(func(t *testing.T, data []byte) {
		b, err := decodeBatch(data)
		if len(b.Records) > len(data) {
			t.Errorf("%d records from %d bytes", len(b.Records), len(data))
		}
		if again, errAgain := decodeBatch(b.encode()); err == nil && (errAgain != nil || !reflect.DeepEqual(again, b)) {
			t.Errorf("%+v became %+v, %v", b, again, errAgain)
		}
	})
}

func FuzzCheckpoint(f *testing.F) {
	f.Add(checkpoint2Bytes)
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := decodeCheckpoint(data)
		if err != nil {
			return
		}
		if again, err := decodeCheckpoint(p.encode()); err != nil || !reflect.DeepEqual(again, p) {
			t.Errorf("%+v became %+v, %v", p, again, err)
		}
	})
}
