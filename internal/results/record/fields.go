package record

import (
	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/report"
)

// The tags of the tail. They rise, and none is ever dropped or given another meaning.
const (
	tagTranslated = firstTag + iota
	tagSendQueue
	tagUnavailable
	tagOutage
	tagLateReplies
)

// firstTag leaves the lower values of a tail's first byte to untaggedTail.
const firstTag = 4

// Code writes or reads all of a result but its Key and its Time. Nothing may follow it
// in the Coder's bytes.
func Code(c *codec.Coder, iv *report.Interval) {
	version1(c, iv)
	if c.Reading() && len(c.Unread()) > 0 && c.Unread()[0] < firstTag {
		untaggedTail(c, iv)
	}
	tail(c, iv)
}

func tail(c *codec.Coder, iv *report.Interval) {
	if codec.Tagged(c, tagTranslated, iv.Translated) {
		codec.Flags(c, &iv.Translated)
	}
	if codec.Tagged(c, tagSendQueue, iv.SendQueue.Known) {
		codec.OptionalInts(c, &iv.SendQueue)
	}
	if codec.Tagged(c, tagUnavailable, iv.Unavailable.Known) {
		codec.OptionalInts(c, &iv.Unavailable)
	}
	if codec.Tagged(c, tagOutage, iv.Outage.Known) {
		outage(c, &iv.Outage)
	}
	if codec.Tagged(c, tagLateReplies, iv.LateReplies != nil) {
		for i := range codec.List(c, &iv.LateReplies) {
			lateReply(c, &iv.LateReplies[i])
		}
	}
}

func outage(c *codec.Coder, o *report.Optional[report.Outage]) {
	if c.Reading() {
		o.Known = true
	}
	codec.Flags(c, &o.Value.Withdrawn)
	codec.Ints(c, &o.Value.Duration, &o.Value.Age)
}

func lateReply(c *codec.Coder, r *report.LateReply) {
	codec.Int(c, &r.Age)
	codec.OptionalInts(c, &r.Delay, &r.ClockError, &r.RawDelay, &r.IPDV, &r.PDV, &r.RTT, &r.SendQueue)
}

// untaggedTail reads a form of the first two fields that history files may hold. Its
// first byte is two flags, and so is never a tag.
func untaggedTail(c *codec.Coder, iv *report.Interval) {
	c.Align()
	codec.Flags(c, &iv.Translated)
	codec.OptionalInts(c, &iv.SendQueue)
}

// version1 and the functions below it must never change.
func version1(c *codec.Coder, iv *report.Interval) {
	codec.Phrase(c, &iv.Status)
	codec.Flags(c, &iv.Carried, &iv.ClockStepped, &iv.UserTimestamps)
	codec.OptionalPhrases(c, &iv.Reason, &iv.DelayReason, &iv.SegmentsReason)
	codec.OptionalPhrases(c, &iv.LossBasis)
	codec.OptionalInts(c, &iv.SentPackets, &iv.ReceivedPackets, &iv.LostPackets, &iv.SentBytes, &iv.ReceivedBytes, &iv.LostBytes,
		&iv.SentPayloadBytes, &iv.ReceivedPayloadBytes, &iv.LostPayloadBytes, &iv.ReorderedFMs, &iv.DuplicateFMs, &iv.UnmarkedPackets)
	codec.OptionalFloats(c, &iv.LossRatio, &iv.Throughput)
	codec.OptionalInts(c, &iv.Duration, &iv.Delay, &iv.ClockError, &iv.RawDelay, &iv.IPDV, &iv.PDV, &iv.RTT)
	codec.OptionalInts(c, &iv.PeriodNumber, &iv.Label)
	codec.Int(c, &iv.AdvisedRate)
	for i := range codec.List(c, &iv.Segments) {
		segment(c, &iv.Segments[i])
	}
	for i := range codec.List(c, &iv.DelayBatches) {
		delayBatch(c, &iv.DelayBatches[i])
	}
}

func segment(c *codec.Coder, s *report.Segment) {
	codec.Text(c, &s.From)
	codec.Text(c, &s.To)
	codec.OptionalInts(c, &s.LostPackets, &s.LostBytes)
	codec.OptionalInts(c, &s.Delay)
}

func delayBatch(c *codec.Coder, b *report.DelayBatch) {
	codec.Int(c, &b.Label)
	codec.Flags(c, &b.Sampled)
	codec.OptionalInts(c, &b.SentPackets, &b.ReceivedPackets, &b.TimedPackets)
	codec.OptionalInts(c, &b.GapMin, &b.GapMax, &b.GapMean, &b.GapDeviation,
		&b.MeanDelay, &b.FirstLastDelay, &b.ClockError, &b.RawMeanDelay, &b.RawFirstLastDelay)
	codec.OptionalFloats(c, &b.GapVariance)
	codec.OptionalPhrases(c, &b.GapReason, &b.DelayReason)
	for i := range codec.List(c, &b.GapBuckets) {
		codec.OptionalInts(c, &b.GapBuckets[i].UpTo)
		codec.Int(c, &b.GapBuckets[i].Gaps)
	}
}
