package report

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// packets is one second of 128-byte packets with 100 bytes of payload.
func packets(sent, received int64) Interval {
	iv := Interval{Status: OK, Loss: Traffic{
		Packets:      Some(Tally{sent, received}),
		Bytes:        Some(Tally{128 * sent, 128 * received}),
		PayloadBytes: Some(Tally{100 * sent, 100 * received}),
		Duration:     time.Second,
	}.Loss()}
	if sent == 0 {
		iv.Status, iv.Reason = Idle, Some("nothing matched")
	}
	return iv
}

func payload(sent, received int64) Interval {
	return Interval{Status: OK, Reason: Some("offloads"), Loss: Traffic{PayloadBytes: Some(Tally{sent, received}), Duration: time.Second}.Loss()}
}

func uncounted(status Status) Interval {
	return Interval{Status: status, Reason: Some("why " + string(status))}
}

func summarise(intervals ...Interval) Summary {
	var a Accumulator
	for _, iv := range intervals {
		a.Add(iv)
	}
	return a.Summary()
}

func check[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateApprox(1e-12, 0)); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func TestTotalsAndBothRatios(t *testing.T) {
	s := summarise(packets(10, 5), packets(990, 990), packets(0, 1), packets(0, 0))
	check(t, "loss", s.Loss, Loss{
		SentPackets: Some[int64](1000), ReceivedPackets: Some[int64](996), LostPackets: Some[int64](4),
		SentBytes: Some[int64](128000), ReceivedBytes: Some[int64](127488), LostBytes: Some[int64](512),
		SentPayloadBytes: Some[int64](100000), ReceivedPayloadBytes: Some[int64](99600), LostPayloadBytes: Some[int64](400),
		LossRatio: Some(0.004), LossBasis: Some(Packets),
		Duration: Some(4 * time.Second), Throughput: Some(254976.0),
	})
	check(t, "mean ratio", s.MeanLossRatio, Some(0.25))
	check(t, "intervals", s.Intervals, map[Status]int64{OK: 2, Idle: 2})
}

func TestMixedBasesAreStatedInPayloadBytes(t *testing.T) {
	s := summarise(packets(10, 5), payload(3000, 3000))
	check(t, "loss", s.Loss, Loss{
		SentBytes: Some[int64](4000), ReceivedBytes: Some[int64](3500), LostBytes: Some[int64](500),
		SentPayloadBytes: Some[int64](4000), ReceivedPayloadBytes: Some[int64](3500), LostPayloadBytes: Some[int64](500),
		LossRatio: Some(0.125), LossBasis: Some(PayloadBytes),
		Duration: Some(2 * time.Second), Throughput: Some(14000.0),
	})
	check(t, "mean ratio", s.MeanLossRatio, Some(0.25))
	check(t, "reason", s.Reason, Some("offloads"))
}

func TestSummaryStatus(t *testing.T) {
	ok, lost := packets(10, 10), uncounted(NoReply)
	onlyPackets := Interval{Status: OK, Loss: Traffic{Packets: Some(Tally{5, 5})}.Loss()}
	for name, c := range map[string]struct {
		intervals []Interval
		status    Status
		reason    string
		uncounted int64
		hasRatio  bool
	}{
		"empty":            {nil, Incomplete, "first interval", 0, false},
		"idle":             {[]Interval{packets(0, 0)}, Idle, "nothing matched", 0, false},
		"total loss":       {[]Interval{packets(9, 0)}, OK, "", 0, true},
		"covered silence":  {[]Interval{ok, lost, lost, ok}, OK, "", 0, true},
		"carried":          {[]Interval{ok, {Status: Incomplete, Carried: true}, ok}, OK, "", 0, true},
		"idle, uncounted":  {[]Interval{ok, uncounted(Idle)}, Incomplete, "1 of 2 intervals: why idle", 1, true},
		"trailing silence": {[]Interval{ok, lost, lost}, Incomplete, "2 of 3 intervals: why no_reply", 2, true},
		"restart":          {[]Interval{ok, lost, uncounted(Restarted), ok}, Incomplete, "2 of 4 intervals: why restarted", 2, true},
		"never counted":    {[]Interval{lost, uncounted(NAT)}, NAT, "why nat", 2, false},
		"mostly remarked":  {[]Interval{ok, uncounted(Remarked), uncounted(Remarked), uncounted(Incomplete)}, Remarked, "why remarked", 3, false},
		"once remarked":    {[]Interval{ok, uncounted(Remarked), ok}, Incomplete, "1 of 3 intervals: why remarked", 1, true},
		"no common unit":   {[]Interval{onlyPackets, payload(9, 9)}, Incomplete, "no sum", 0, false},
	} {
		s := summarise(c.intervals...)
		if s.Status != c.status || s.UncountedIntervals != c.uncounted || s.LossRatio.Known != c.hasRatio ||
			s.MeanLossRatio.Known != c.hasRatio || s.Reason.Known != (c.reason != "") || !strings.Contains(s.Reason.Value, c.reason) {
			t.Errorf("%s: got %+v", name, s)
		}
	}
}

func TestTimingAndFMCounts(t *testing.T) {
	s := summarise(
		Interval{Delay: Some[time.Duration](-5), ClockError: Some[time.Duration](9), IPDV: Some[time.Duration](-4), ReorderedFMs: Some[int64](1)},
		Interval{Delay: Some[time.Duration](7), ClockError: Some[time.Duration](8), IPDV: Some[time.Duration](2), ReorderedFMs: Some[int64](2)},
		Interval{DelayReason: Some("stepped")},
	)
	check(t, "delay", s.Delay, Some(Distribution{Samples: 2, Min: -5, Mean: 1, P50: -5, P95: 7, P99: 7, Max: 7}))
	check(t, "clock error", s.ClockError, Some[time.Duration](9))
	check(t, "delay reason", s.DelayReason, Optional[string]{})
	check(t, "IPDV means", []time.Duration{s.IPDV.Value.Mean, s.AbsIPDV.Value.Mean}, []time.Duration{-1, 3})
	check(t, "FM counts", []Optional[int64]{s.ReorderedFMs, s.DuplicateFMs}, []Optional[int64]{Some[int64](3), {}})

	s = summarise(Interval{RawDelay: Some(time.Hour), DelayReason: Some("unsynced")}, Interval{DelayReason: Some("no reply")})
	check(t, "delay reason", s.DelayReason, Some("unsynced"))
}

func TestJSONHasTypeAndNulls(t *testing.T) {
	iv := packets(0, 0)
	for kind, c := range map[string]struct {
		record json.Marshaler
		nulls  []string
	}{
		"interval": {iv, []string{"loss_ratio", "delay_ns", "clock_error_ns", "raw_delay_ns", "ipdv_ns", "rtt_ns"}},
		"summary":  {summarise(iv), []string{"loss_ratio", "mean_loss_ratio", "delay", "ipdv", "pdv", "rtt"}},
	} {
		data, err := json.Marshal(c.record)
		var fields map[string]json.RawMessage
		if err != nil || json.Unmarshal(data, &fields) != nil {
			t.Fatalf("%s: %s, %v", kind, data, err)
		}
		check(t, "type", string(fields["type"]), `"`+kind+`"`)
		check(t, "sent_packets", string(fields["sent_packets"]), "0")
		for _, name := range c.nulls {
			check(t, kind+" "+name, string(fields[name]), "null")
		}
	}
}

func TestJSONRoundTrip(t *testing.T) {
	iv := packets(10, 9)
	iv.Flow, iv.RTT = "a > \"b\"\n", Some(time.Millisecond)
	want := summarise(iv)
	data, err := json.Marshal(want)
	var got Summary
	if err != nil || json.Unmarshal(data, &got) != nil {
		t.Fatalf("%s, %v", data, err)
	}
	check(t, "summary", got, want)
}
