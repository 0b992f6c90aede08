package report

import (
	"encoding/binary"
	"iter"
	"slices"
	"time"
)

// logGrowth is the room that a full log gains. Doubling would leave a third of the
// memory of many flows unused.
const logGrowth = 96

// sampleLog holds samples exactly, in about eight bytes each. The zero value is empty.
//
// A sample is a byte of flags, and then a varint for each known figure: its distance
// from a forecast. IPDV and the one-way delay mostly follow from the raw delay, and
// then take no room. Distances may wrap around, and wrap back when they are read.
type sampleLog struct {
	data    []byte
	samples int
	next    forecast
}

// The flags of a sample.
const (
	startsEpoch = 1 << iota
	hasRaw
	hasDelay
	hasIPDV
	hasRTT
	hasSendQueue
	delayAsForecast
	ipdvAsForecast
)

// forecast is what the samples so far suggest of the next.
type forecast struct {
	raw, rtt, sendQueue time.Duration
	// correction is the one-way delay less the raw delay.
	correction time.Duration
}

// figureCoder writes or reads one figure, given the value expected, and returns it. The
// flag ifExpected, unless zero, stands for exactly that value.
type figureCoder func(figure Optional[time.Duration], expected time.Duration, ifKnown, ifExpected byte) Optional[time.Duration]

// code passes each figure of s to the coder, and learns from it. Writing and reading
// share it, so their forecasts cannot differ.
func (f *forecast) code(s *sample, code figureCoder) {
	earlierRaw := f.raw
	s.raw = code(s.raw, f.raw, hasRaw, 0)
	f.raw = valueOr(s.raw, f.raw)
	s.ipdv = code(s.ipdv, f.raw-earlierRaw, hasIPDV, ipdvAsForecast)
	s.delay = code(s.delay, f.raw+f.correction, hasDelay, delayAsForecast)
	f.correction = valueOr(s.delay, f.raw+f.correction) - f.raw
	s.rtt = code(s.rtt, f.rtt, hasRTT, 0)
	f.rtt = valueOr(s.rtt, f.rtt)
	s.sendQueue = code(s.sendQueue, f.sendQueue, hasSendQueue, 0)
	f.sendQueue = valueOr(s.sendQueue, f.sendQueue)
}

func valueOr(figure Optional[time.Duration], otherwise time.Duration) time.Duration {
	if figure.Known {
		return figure.Value
	}
	return otherwise
}

func (l *sampleLog) add(s sample) {
	var room [1 + 5*binary.MaxVarintLen64]byte
	coded := room[:1]
	if s.newEpoch {
		coded[0] = startsEpoch
	}
	l.next.code(&s, func(figure Optional[time.Duration], expected time.Duration, ifKnown, ifExpected byte) Optional[time.Duration] {
		switch {
		case !figure.Known:
		case figure.Value == expected && ifExpected != 0:
			coded[0] |= ifKnown | ifExpected
		default:
			coded[0] |= ifKnown
			coded = binary.AppendVarint(coded, int64(figure.Value-expected))
		}
		return figure
	})
	if len(l.data)+len(coded) > cap(l.data) {
		l.data = append(slices.Grow([]byte(nil), len(l.data)+logGrowth), l.data...)
	}
	l.data = append(l.data, coded...)
	l.samples++
}

func (l *sampleLog) all() iter.Seq[sample] {
	return func(yield func(sample) bool) {
		var next forecast
		for data := l.data; len(data) > 0; {
			flags := data[0]
			data = data[1:]
			s := sample{newEpoch: flags&startsEpoch != 0}
			next.code(&s, func(_ Optional[time.Duration], expected time.Duration, ifKnown, ifExpected byte) Optional[time.Duration] {
				switch {
				case flags&ifKnown == 0:
					return Optional[time.Duration]{}
				case flags&ifExpected != 0:
					return Some(expected)
				}
				distance, size := binary.Varint(data)
				data = data[size:]
				return Some(expected + time.Duration(distance))
			})
			if !yield(s) {
				return
			}
		}
	}
}
