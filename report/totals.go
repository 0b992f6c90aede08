package report

import "time"

// column sums one kind of count. One interval without it spoils the sum, which
// would otherwise cover less time than the figures beside it.
//
// A Summary is read once, as the whole of a run. So unlike a daemon's metrics its sums
// may fall, and unlike a history's roll-ups they need not merge.
type column struct {
	total    Tally
	spoiled  bool
	ratioSum float64
	ratios   int64
}

func (c *column) add(sent, received Optional[int64]) {
	if !sent.Known || !received.Known {
		c.spoiled = true
		return
	}
	c.total.Sent += sent.Value
	c.total.Received += received.Value
	if sent.Value > 0 {
		c.ratioSum += float64(sent.Value-received.Value) / float64(sent.Value)
		c.ratios++
	}
}

func (c *column) tally() Optional[Tally] {
	if c.spoiled {
		return Optional[Tally]{}
	}
	return Some(c.total)
}

func (c *column) meanRatio() Optional[float64] {
	if c.spoiled || c.ratios == 0 {
		return Optional[float64]{}
	}
	return Some(c.ratioSum / float64(c.ratios))
}

// totals sums the counted intervals. If any had only payload bytes, the whole
// run is stated in payload bytes.
type totals struct {
	// intervals counts those that were added, and busy the OK ones among them.
	intervals, busy         int64
	packets, bytes, payload column
	duration                time.Duration
	untimed                 bool
	// note is what an OK interval said of its figures; basisNoted, that it was why
	// packets were not counted, which matters most.
	note       Optional[string]
	basisNoted bool
}

func (t *totals) add(iv Interval) {
	t.intervals++
	if iv.Status == OK {
		t.busy++
		t.takeNote(iv)
	}
	t.duration += iv.Duration.Value
	t.untimed = t.untimed || !iv.Duration.Known
	if iv.Status == Idle && iv.empty() {
		return // nothing is nothing in every unit
	}
	t.packets.add(iv.SentPackets, iv.ReceivedPackets)
	t.payload.add(iv.SentPayloadBytes, iv.ReceivedPayloadBytes)
	if iv.SentPackets.Known {
		t.bytes.add(iv.SentBytes, iv.ReceivedBytes)
	}
}

func (t *totals) takeNote(iv Interval) {
	if iv.Reason.Known && !t.basisNoted {
		t.note, t.basisNoted = iv.Reason, !iv.SentPackets.Known
	}
}

func (l Loss) empty() bool {
	return l.SentPackets.Value == 0 && l.ReceivedPackets.Value == 0 &&
		l.SentBytes.Value == 0 && l.ReceivedBytes.Value == 0
}

// loss returns the totals, and the mean of the intervals' ratios in their unit.
func (t *totals) loss() (Loss, Optional[float64]) {
	if t.intervals == 0 {
		return Loss{}, Optional[float64]{}
	}
	traffic := Traffic{Packets: t.packets.tally(), Bytes: t.bytes.tally(), PayloadBytes: t.payload.tally()}
	if !t.untimed {
		traffic.Duration = t.duration
	}
	if traffic.Packets.Known {
		return traffic.Loss(), t.packets.meanRatio()
	}
	return traffic.Loss(), t.payload.meanRatio()
}
