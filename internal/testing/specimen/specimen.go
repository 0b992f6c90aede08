// Package specimen has values for the tests of stored formats: random ones, and the
// results from which the first release wrote its golden files. Those must never change,
// and so use no later field.
package specimen

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

// Start is when the Afternoon begins.
var Start = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func count(n int64) report.Optional[int64] { return report.Some(n) }

func micros(n time.Duration) report.Optional[time.Duration] { return report.Some(n * time.Microsecond) }

// Whole returns results that have every field of the first release. No two figures
// are alike, and each flag is set in a result of its own, so fields that change places
// are noticed. They end in the seconds after the Afternoon.
func Whole() []report.Interval {
	list := []report.Interval{whole(1), whole(2), whole(3), {
		Method: report.SFL, Flow: "whole", Direction: report.Reverse, Time: Start.Add(3*time.Hour + 4*time.Second), Status: report.Down,
	}}
	list[0].Carried, list[1].ClockStepped, list[2].UserTimestamps = true, true, true
	return list
}

func whole(second time.Duration) report.Interval {
	return report.Interval{
		Method: report.SFL, Flow: "whole", Direction: report.Reverse, Time: Start.Add(3*time.Hour + second*time.Second),
		Status: report.OK, Reason: report.Some("a reason, <é>"),
		Loss: report.Loss{
			SentPackets: count(1000), ReceivedPackets: count(1003), LostPackets: count(-3),
			SentBytes: count(5_000_000_000), ReceivedBytes: count(4_999_999_000), LostBytes: count(1001),
			SentPayloadBytes: count(90_000), ReceivedPayloadBytes: count(89_100), LostPayloadBytes: count(900),
			LossRatio: report.Some(-0.003), LossBasis: report.Some(report.Packets),
			Duration: report.Some(time.Second), Throughput: report.Some(1234.5),
		},
		Delay: micros(11), ClockError: micros(12), DelayReason: report.Some("a reason for the delay"),
		RawDelay: micros(-13), IPDV: micros(-14), PDV: micros(15), RTT: micros(16),
		ReorderedFMs: count(17), DuplicateFMs: count(18), PeriodNumber: report.Some[uint32](4_000_000_019),
		Segments: []report.Segment{
			{From: "1", To: "2,3", LostPackets: count(20), LostBytes: count(21), Delay: micros(22)},
			{From: "1", To: "3"},
		},
		SegmentsReason: report.Some("a reason for the segments"), UnmarkedPackets: count(23),
		Label: report.Some[uint32](24), AdvisedRate: 25_000_000,
		DelayBatches: []report.DelayBatch{{
			Label: 26, SentPackets: count(27), ReceivedPackets: count(28), TimedPackets: count(29), Sampled: true,
			GapMin: micros(30), GapMax: micros(31), GapMean: micros(32), GapVariance: report.Some(33.25), GapDeviation: micros(34),
			GapBuckets: []report.GapBucket{{UpTo: micros(35), Gaps: 36}, {Gaps: 37}}, GapReason: report.Some("a reason for the gaps"),
			MeanDelay: micros(38), FirstLastDelay: micros(39), ClockError: micros(40), DelayReason: report.Some("a reason for the mean"),
			RawMeanDelay: micros(41), RawFirstLastDelay: micros(42),
		}, {Label: 43}},
	}
}

// Afternoon returns three hours of one flow, in ten results an hour of six minutes
// each. Of every ten, five lose 10 of 1,000 packets, one loses 900, one is counted in
// payload bytes, one is idle, and two have no counts.
func Afternoon() (list []report.Interval) {
	const period = 6 * time.Minute
	tally := func(sent, lost int64) report.Optional[report.Tally] {
		return report.Some(report.Tally{Sent: sent, Received: sent - lost})
	}
	for n := range time.Duration(30) {
		iv := report.Interval{Method: report.Mark, Flow: "afternoon", Direction: report.Forward, Time: Start.Add((n + 1) * period), Status: report.OK}
		lost := int64(10)
		if n%10 == 3 {
			lost = 900
		}
		traffic := report.Traffic{
			Packets: tally(1000, lost), Bytes: tally(128_000, 128*lost), PayloadBytes: tally(100_000, 100*lost), Duration: period,
		}
		switch n % 10 {
		case 5:
			traffic.Packets = report.Optional[report.Tally]{}
			iv.Segments = []report.Segment{{From: "1", To: "2", LostBytes: count(1000)}}
		case 6:
			iv.Status, traffic = report.Idle, report.Traffic{Packets: tally(0, 0), Duration: period / 2}
		case 7, 8:
			iv.Status, iv.Reason, traffic = report.Incomplete, report.Some("no report came"), report.Traffic{}
			iv.RTT = micros(7000 + n)
		default:
			iv.Delay, iv.RTT, iv.PDV, iv.IPDV = micros(2000+100*n), micros(5000+300*n), micros(100*n), micros(40-7*n)
			iv.Segments = []report.Segment{
				{From: "1", To: "2", LostPackets: count(3), LostBytes: count(384), Delay: micros(500 + n)},
				{From: "2", To: "3", LostPackets: count(lost - 3), LostBytes: count(128 * (lost - 3))},
			}
		}
		iv.Loss = traffic.Loss()
		list = append(list, iv)
	}
	return list
}
