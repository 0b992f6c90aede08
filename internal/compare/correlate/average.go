package correlate

import (
	"fmt"
	"math"
	"math/big"
	"time"
)

const (
	reasonBiased    = "%d of %d packets were lost, which could move the average delay by up to %s"
	reasonUnweighed = "the mean times do not cover just the packets that were counted, which could move the average delay by up to %s"
)

// mean combines the mean times of points side by side (RFC 9342).
type mean struct {
	parts []stamp
	// unweighed is by how many packets the points' weights differ from their counts.
	unweighed float64
}

func (m *mean) add(s stamp, packets uint64) {
	if s.unixNano == 0 {
		s.weight = 0
	}
	m.unweighed += float64(max(s.weight, packets) - min(s.weight, packets))
	if s.weight > 0 {
		m.parts = append(m.parts, s)
	}
}

// stamp is exact to the nanosecond, and has the worst of the parts' errors.
func (m *mean) stamp() (s stamp) {
	if len(m.parts) == 1 {
		return m.parts[0]
	}
	var sum, total, weight, term big.Int
	for _, part := range m.parts {
		total.Add(&total, weight.SetUint64(part.weight))
		sum.Add(&sum, term.Mul(term.SetInt64(part.unixNano), &weight))
		s.clockError, s.resolution = max(s.clockError, part.clockError), max(s.resolution, part.resolution)
	}
	for _, part := range m.parts {
		if part.clockError == 0 {
			s.clockError = 0
		}
	}
	if total.Sign() > 0 {
		s.unixNano = sum.Div(&sum, &total).Int64()
	}
	return s
}

// averageDelay holds only if the two stages' means are of the same packets.
func (b *block) averageDelay(from, to *stage) oneWay {
	lostPackets := from.packets - to.packets
	switch {
	case from.packets == 0:
		return oneWay{reason: reasonNoDeparture}
	case from.mean.unweighed+to.mean.unweighed > 0:
		return oneWay{reason: fmt.Sprintf(reasonUnweighed, b.bias(from, to))}
	case lostPackets != 0:
		return oneWay{reason: fmt.Sprintf(reasonBiased, lostPackets, from.packets, b.bias(from, to))}
	}
	return b.delayBetween(from.mean.stamp(), to.mean.stamp(), pair{from.first, to.first})
}

// bias bounds the error of the difference of two means. Leaving out a share of
// some times moves their mean by at most that share of their range. Departures
// range over the blocks counted, and arrivals over less than a period more.
func (b *block) bias(from, to *stage) time.Duration {
	share := func(part float64, whole int64) float64 { return min(part/float64(max(whole, 1)), 1) }
	departures := float64(since(b.base.number, b.number)) * float64(b.period)
	bound := share(math.Abs(float64(from.packets-to.packets))+from.mean.unweighed, from.packets)*departures +
		share(to.mean.unweighed, to.packets)*(departures+float64(b.period))
	return time.Duration(math.Ceil(bound/float64(time.Microsecond))) * time.Microsecond
}
