package ipfpm

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/wire/ipfix"
)

const testAgent = 0xc0000207 // 192.0.2.7

var prefix = netip.MustParsePrefix

// everyKind has a value of its own in each field.
func everyKind(of2013 bool) []Record {
	setup := Setup{Role: 1, LossBit: 2, DelayBit: 3, DelayMethod: 4, Hop: 5, TLPs: 6, Period: time.Hour}
	options := func(flow uint32, selector counters.Flow) Record {
		return Record{Kind: FlowOptions, Upstream: true, Flow: flow, Setup: setup, Selector: selector}
	}
	records := []Record{
		{Kind: Status, Synced: true},
		options(41, counters.Flow{Src: prefix("10.1.0.0/16"), Dst: prefix("10.2.0.9/32"), Proto: counters.UDP, SrcPort: 5004, DstPort: 9000}),
		options(42, counters.Flow{Src: prefix("2001:db8:1::/48"), Dst: prefix("::/0"), Proto: counters.TCP, DSCP: 40, ByDSCP: true}),
		options(43, counters.Flow{Src: prefix("0.0.0.0/0"), Dst: prefix("10.3.0.0/24"), Proto: 132, DstPort: 3868}),
		{Kind: FlowOptions, Flow: 44, Withdrawn: true},
		{
			Kind: Delay, Synced: true, Flow: 0xff000029, Period: 1700000000, Setup: Setup{Role: 3},
			Timestamp: time.Unix(1700000000, 123456789), Resolution: time.Nanosecond, ClockError: 250 * time.Microsecond, Weight: 5000000004,
		},
		{
			Kind: Loss, Synced: true, Upstream: true, Flow: 41, Period: 1700000001, Setup: setup, Packets: 5000000001, Octets: 7000000000002,
			Block: Block{Epoch: 1<<63 + 5, PayloadOctets: 6000000000003, Voids: 300, VoidReason: VoidStrays, IPOptions: 301, SizeClass: 11, Timed: true, Unmarked: 5000000005},
		},
	}
	for i := range records {
		r := &records[i]
		r.Agent, r.HasStatus = testAgent, true
		if of2013 && r.Kind >= Loss {
			r.TLP = 9
		}
	}
	return records
}

func wantRecords(t *testing.T, got, want []Record) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Prefix{}), cmpopts.IgnoreFields(Record{}, "ExportTime")); diff != "" {
		t.Errorf("records (-want +got):\n%s", diff)
	}
}

// foreign builds a message at Unix time 1700000001 from sets in hex, each without
// its length. PEN stands for the default enterprise number.
func foreign(sets ...string) []byte {
	var body string
	for _, set := range sets {
		set = strings.NewReplacer(" ", "", "PEN", "00007ed9").Replace(set)
		body += fmt.Sprintf("%s%04x%s", set[:4], len(set)/2+2, set[4:])
	}
	b, err := hex.DecodeString(fmt.Sprintf("000a%04x6553f1010000000000000000%s", 16+len(body)/2, body))
	if err != nil {
		panic(err)
	}
	return b
}

// The drafts' own templates, under other IDs than ours.
const (
	status2016  = "0003 0200 0003 0001 008f0004 80010004PEN 80030001PEN 0000"
	options2016 = "0003 0201 0009 0001 008f0004 80010004PEN 80030001PEN 00940004 00040001 00080004 00b40002 000c0004 00b50004"
	loss2016    = "0002 0202 0005 80010004PEN 00940004 80020004PEN 00560008 00550008"
	delay2016   = "0002 0203 0004 80010004PEN 00940004 80020004PEN 009a0008"
	status2013  = "0003 0204 0003 0001 80040001PEN 00290002 002a0002"
	loss2013    = "0002 0205 0006 00820004 008f0004 00940004 80020004PEN 00560008 00550008"
	delay2013   = "0002 0206 0005 00820004 008f0004 00940004 80020004PEN 00980008"
	// Reordered and reduced, with an interfaceName and a flowId of full size.
	shuffled = "0002 0207 0006 00550003 0052ffff 80020002PEN 00560001 00940008 80010001PEN"
)

var draftTemplates = []string{status2016, options2016, loss2016, delay2016, status2013, loss2013, delay2013, shuffled}

var foreignCases = map[string]struct {
	sets             []string
	want             []Record
	ignored, invalid uint64
}{
	"status": {sets: []string{"0200 00000001 00000007 fd"}, want: []Record{{Kind: Status, Agent: 7, HasStatus: true, Synced: true}}},
	"options": {sets: []string{"0201 00000001 00000007 02 00000029 11 0a000001 138c 0a000002 00002328"}, want: []Record{{
		Kind: FlowOptions, Agent: 7, HasStatus: true, Upstream: true, Flow: 41,
		Selector: counters.Flow{Src: prefix("10.0.0.1/32"), Dst: prefix("10.0.0.2/32"), Proto: counters.UDP, SrcPort: 5004, DstPort: 9000},
	}}},
	"loss": {
		sets: []string{"0202 00000007 01000029 00000003 00000000000003e8 0000000100000000"},
		want: []Record{{Kind: Loss, Agent: 7, Flow: 0x1000029, Period: 3, Packets: 1000, Octets: 1 << 32}},
	},
	"delay": {
		sets: []string{"0203 00000007 00000029 00000003 e8fe6f80800007ff"},
		want: []Record{{Kind: Delay, Agent: 7, Flow: 41, Period: 3, Timestamp: time.Unix(1700000000, 5e8), Resolution: time.Microsecond}},
	},
	"2013 delay": {
		sets: []string{"0206 c0000207 00000002 ff000029 00000003 0000018bcfe569f4"},
		want: []Record{{Kind: Delay, Agent: testAgent, TLP: 2, Flow: 41, Period: 3, Timestamp: time.Unix(1700000000, 5e8), Resolution: time.Millisecond}},
	},
	"shuffled": {
		sets: []string{"0207 010000 026c6f 0003 05 0000000000000029 07"},
		want: []Record{{Kind: Loss, Agent: 7, Flow: 41, Period: 3, Packets: 5, Octets: 65536}},
	},
	"flowId beyond 32 bits": {sets: []string{"0207 010000 00 0003 05 0000000100000029 07"}, invalid: 1},
	"port beyond 16 bits":   {sets: []string{"0201 00000001 00000007 02 00000029 11 0a000001 138c 0a000002 00012328"}, invalid: 1},
	"unrelated":             {sets: []string{"0002 0300 0003 00820004 00940001 00560001", "0300 c0000207 01 02 c0000207 03 04"}, ignored: 2},
	"another enterprise":    {sets: []string{"0003 0300 0001 0001 8004000100000009", "0300 01"}, ignored: 1},
}

func TestForeignAgents(t *testing.T) {
	for name, c := range foreignCases {
		t.Run(name, func(t *testing.T) {
			var out reading
			labtest.Check(t, newSession(ipfix.Datagram, DefaultEnterpriseNumber).read(foreign(slices.Concat(draftTemplates, c.sets)...), &out))
			wantRecords(t, out.records, c.want)
			if out.ignored != c.ignored || out.invalid != c.invalid {
				t.Errorf("%d ignored, %d invalid", out.ignored, out.invalid)
			}
			for _, r := range out.records {
				if r.Kind >= Loss && r.ExportTime.Unix() != 1700000001 {
					t.Errorf("export time %v", r.ExportTime)
				}
			}
		})
	}
}

func TestDCPStatusHoldsForItsSession(t *testing.T) {
	lossOf := func(dcp int) string {
		return fmt.Sprintf("0205 %08x 00000002 00000029 00000003 %016x %016x", dcp, 4, 5)
	}
	loss := func(dcp AgentID) Record {
		return Record{Kind: Loss, Agent: dcp, TLP: 2, Flow: 41, Period: 3, Packets: 4, Octets: 5}
	}
	status := func(dcp AgentID, synced bool) Record {
		return Record{Kind: Status, Agent: dcp, HasStatus: true, Synced: synced}
	}
	s, out := newSession(ipfix.Stream, DefaultEnterpriseNumber), new(reading)
	for _, step := range []struct {
		sets []string
		want []Record
	}{
		{[]string{status2013, loss2013, "0204 01 0000 0000"}, nil},
		{[]string{lossOf(7)}, []Record{status(7, true), loss(7)}},
		{[]string{lossOf(7)}, []Record{loss(7)}},
		{[]string{lossOf(8)}, []Record{status(7, true), status(8, true), loss(8)}},
		{[]string{"0204 00 0004 0003"}, []Record{status(7, false), status(8, false)}},
	} {
		labtest.Check(t, s.read(foreign(step.sets...), out))
		wantRecords(t, out.records, step.want)
	}
}

// encodeRound returns the datagrams that carry the records.
func encodeRound(records []Record) [][]byte { return Datagrams(testAgent, records) }

func TestReadingAllocatesNothing(t *testing.T) {
	message := encodeRound(everyKind(false))[0]
	s, out := newSession(ipfix.Datagram, DefaultEnterpriseNumber), new(reading)
	if n := testing.AllocsPerRun(10, func() { _ = s.read(message, out) }); n != 0 {
		t.Errorf("%v allocations a message", n)
	}
	wantRecords(t, out.records, everyKind(false))
}

func BenchmarkRead(b *testing.B) {
	records := slices.Repeat(everyKind(false)[5:], 1000)
	messages := encodeRound(records)
	s, out := newSession(ipfix.Datagram, DefaultEnterpriseNumber), new(reading)
	for b.Loop() {
		for _, message := range messages {
			labtest.Check(b, s.read(message, out))
		}
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(records)), "ns/record")
}

func FuzzSession(f *testing.F) {
	f.Add(encodeRound(everyKind(false))[0])
	for _, c := range foreignCases {
		f.Add(foreign(slices.Concat(draftTemplates, c.sets)...))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		var out reading
		err := newSession(ipfix.Datagram, DefaultEnterpriseNumber).read(message, &out)
		for _, r := range out.records {
			if err != nil || r.Kind < Status || r.Kind > Delay || r.Setup.Period < 0 || r.ClockError < 0 {
				t.Fatalf("%+v, %v", r, err)
			}
		}
	})
}
