package output

import (
	"fmt"

	"github.com/flowpm/flowpm/report"
)

// The columns that the full table needs, and those that the advised rate adds.
const fullColumns, adviceColumns = 101, 8

// layout says which columns a table has.
type layout struct {
	advised bool
	// narrow fits 80 columns. It leaves out RECEIVED, and gives IPDV's place to ADVISED.
	narrow bool
}

func layoutFor(columns int, advised bool) layout {
	needed := fullColumns
	if advised {
		needed += adviceColumns
	}
	return layout{advised: advised, narrow: columns != 0 && columns < needed}
}

// row is the text of each cell.
type row struct{ time, direction, sent, received, lost, loss, rate, delay, ipdv, rtt, advised, status string }

var heading = row{"TIME", "DIR", "SENT", "RECEIVED", "LOST", "LOSS", "BIT/S", "DELAY", "IPDV", "RTT", "ADVISED", "STATUS"}

func (l layout) format(r *row) string {
	if l.narrow {
		timing := fmt.Sprintf("%7s %6s", r.ipdv, r.rtt)
		if l.advised {
			timing = fmt.Sprintf("%6s %7s", r.rtt, r.advised)
		}
		return fmt.Sprintf("%-12s %-3s %6s %7s %8s %5s %7s %s %s\n", r.time, r.direction, r.sent, r.lost, r.loss, r.rate, r.delay, timing, r.status)
	}
	advice := ""
	if l.advised {
		advice = fmt.Sprintf(" %7s", r.advised)
	}
	return fmt.Sprintf("%-12s %-3s %10s %10s %10s %8s %6s %7s %7s %7s%s  %s\n",
		r.time, r.direction, r.sent, r.received, r.lost, r.loss, r.rate, r.delay, r.ipdv, r.rtt, advice, r.status)
}

func (l layout) rowOf(iv *report.Interval) *row {
	advised := report.Optional[float64]{Value: float64(iv.AdvisedRate), Known: iv.AdvisedRate != 0}
	r := &row{
		time: iv.Time.Format(timeFormat), direction: shortDirection(iv.Direction),
		loss: show(iv.LossRatio, FormatRatio), rate: show(iv.Throughput, formatRate),
		delay: show(iv.Delay, formatDuration), ipdv: show(iv.IPDV, formatDuration), rtt: show(iv.RTT, formatDuration),
		advised: show(advised, formatRate), status: string(iv.Status),
	}
	// Counts are packets, or else payload bytes marked with a B.
	sent, received, lost, unit := iv.SentPackets, iv.ReceivedPackets, iv.LostPackets, ""
	if iv.LossBasis.Value == report.PayloadBytes {
		sent, received, lost, unit = iv.SentBytes, iv.ReceivedBytes, iv.LostBytes, "B"
	}
	count := func(n int64) string {
		const narrowCount = 6 // characters, but for a sign
		if exact := formatCount(n) + unit; !l.narrow || len(exact) <= narrowCount {
			return exact
		}
		return scaled(float64(n), "", "k", "M", "G", "T", "P", "E") + unit
	}
	r.sent, r.received, r.lost = show(sent, count), show(received, count), show(lost, count)
	return r
}

func shortDirection(d report.Direction) string {
	if d == report.Reverse {
		return "rev"
	}
	return "fwd"
}
