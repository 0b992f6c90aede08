package live

import "github.com/flowpm/flowpm/report"

// Totals are a flow's sums since its first record. None ever goes down, so
// loss, which is signed, is left to the reader as sent less received.
//
// That is why they are neither a report.Summary nor a history.Sum: Prometheus takes a
// counter that falls for a restart, and would show the whole total as new traffic.
type Totals struct {
	// Unmeasured is how many of the Intervals were neither ok nor idle.
	Intervals, Unmeasured int64
	// Each sums the intervals that had its unit, and is Known while the flow is
	// counted in that unit: one that stood still would read as "no loss".
	// Bytes are IP bytes.
	Packets, Bytes, PayloadBytes report.Optional[report.Tally]

	hadTraffic bool
}

// Measured reports whether an interval of this status has counts.
func Measured(status report.Status) bool { return status == report.OK || status == report.Idle }

func (t *Totals) add(iv *report.Interval) {
	t.Intervals++
	if !Measured(iv.Status) {
		t.Unmeasured++
		return
	}
	// An idle interval is zero in every unit, so it cannot tell in which the traffic is counted.
	decides := iv.Status == report.OK || !t.hadTraffic
	t.hadTraffic = t.hadTraffic || iv.Status == report.OK

	ipBytes := iv.SentBytes
	ipBytes.Known = ipBytes.Known && iv.LossBasis.Value != report.PayloadBytes
	addTally(&t.Packets, iv.SentPackets, iv.ReceivedPackets, decides)
	addTally(&t.Bytes, ipBytes, iv.ReceivedBytes, decides)
	addTally(&t.PayloadBytes, iv.SentPayloadBytes, iv.ReceivedPayloadBytes, decides)
}

func addTally(sum *report.Optional[report.Tally], sent, received report.Optional[int64], decides bool) {
	known := sent.Known && received.Known
	if decides {
		sum.Known = known
	}
	if !known {
		return
	}
	// A negative count is booked to the other end, which keeps the difference exact.
	sum.Value.Sent += max(sent.Value, 0) - min(received.Value, 0)
	sum.Value.Received += max(received.Value, 0) - min(sent.Value, 0)
}
