package fpm

import (
	"math/rand/v2"
	"time"
)

const (
	// maxPoissonGap, in means, cuts off one gap in 3,000, so that sessions can expire.
	maxPoissonGap = 8
	// maxCountedGap is the longest wait for Schedule.EveryPackets.
	maxCountedGap = 10 * time.Second
	// The count is polled more often as the next FM comes near.
	minPoll, maxPoll = time.Millisecond, 50 * time.Millisecond
)

// pacer decides when FMs go, on the monotonic clock.
type pacer struct {
	Schedule
	// next is when due must be called again.
	next time.Time
	// skipped counts the intervals that the host was too slow for.
	skipped int64

	// For EveryPackets: the latest FM, and the latest poll.
	sentAt, polledAt       time.Time
	sentCount, polledCount uint64
}

// start begins the schedule after an FM that went at from, with the given
// count of packets.
func (p *pacer) start(from, now time.Time, packets uint64) {
	p.sentAt, p.sentCount, p.polledAt, p.polledCount = from, packets, from, packets
	p.next = later(from.Add(p.gap()), now)
}

func (p *pacer) gap() time.Duration {
	if p.Poisson {
		return time.Duration(min(rand.ExpFloat64(), maxPoissonGap) * float64(p.Interval))
	}
	return p.Interval
}

// due reports whether an FM goes now. It takes the flow's live count of packets.
func (p *pacer) due(now time.Time, packets uint64) bool {
	if now.Before(p.next) {
		return false
	}
	if p.EveryPackets != 0 {
		return p.poll(now, packets)
	}
	if behind := now.Sub(p.next) / p.Interval; behind > 0 {
		p.skipped += int64(behind)
		p.next = p.next.Add(behind * p.Interval)
	}
	p.next = p.next.Add(p.gap())
	return true
}

func (p *pacer) poll(now time.Time, packets uint64) bool {
	counted := packets - p.sentCount
	if counted >= uint64(p.EveryPackets) || now.Sub(p.sentAt) >= maxCountedGap {
		p.start(now, now, packets)
		return true
	}
	wait := maxPoll
	if fresh := packets - p.polledCount; fresh > 0 {
		perPacket := float64(now.Sub(p.polledAt)) / float64(fresh)
		wait = time.Duration(min(perPacket*float64(uint64(p.EveryPackets)-counted)/2, float64(maxPoll)))
		p.polledAt, p.polledCount = now, packets
	} else if counted > 0 {
		wait = min(now.Sub(p.polledAt), maxPoll)
	}
	p.next = now.Add(max(wait, minPoll))
	return false
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// sooner treats the zero time as never.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// reached treats the zero time as never.
func reached(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }
