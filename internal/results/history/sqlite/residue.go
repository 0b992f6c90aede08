package sqlite

import (
	"math"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/report"
)

// Many of an interval's figures follow from the others, which no compressor can tell, and
// they would take a third of the file. So each is stored as what is left after a guess at it,
// and that is nearly always zero. Nothing is lost where a guess is wrong.
//
// The guesses are part of the file format. They must not follow changes to package report.

func encodeResidue(iv report.Interval) []byte {
	flipRates(&iv)
	addGuesses(&iv, -1)
	return history.EncodeInterval(&iv)
}

func (s *series) decode(r row) (report.Interval, error) {
	iv, err := history.DecodeInterval(s.Key, instant(r.time), r.data)
	addGuesses(&iv, +1)
	flipRates(&iv)
	return iv, err
}

// addGuesses takes the guesses at whole numbers away, or puts them back. Each is made
// only from figures that this leaves as they are.
func addGuesses(iv *report.Interval, sign int64) {
	add(&iv.ReceivedPackets, sign*(valueOf(iv.SentPackets)-valueOf(iv.LostPackets)))
	add(&iv.ReceivedBytes, sign*(valueOf(iv.SentBytes)-valueOf(iv.LostBytes)))
	add(&iv.ReceivedPayloadBytes, sign*(valueOf(iv.SentPayloadBytes)-valueOf(iv.LostPayloadBytes)))
	add(&iv.RawDelay, time.Duration(sign)*valueOf(iv.Delay))
}

// flipRates is its own inverse. It needs the counts as they were measured.
func flipRates(iv *report.Interval) {
	sent, lost := valueOf(iv.SentPackets), valueOf(iv.LostPackets)
	if !iv.SentPackets.Known {
		sent, lost = valueOf(iv.SentBytes), valueOf(iv.LostBytes)
	}
	if sent > 0 {
		flip(&iv.LossRatio, float64(lost)/float64(sent))
	}
	if d := valueOf(iv.Duration); d > 0 {
		seconds := float64(d/time.Second) + float64(d%time.Second)/1e9
		flip(&iv.Throughput, 8*float64(valueOf(iv.ReceivedBytes))/seconds)
	}
}

// valueOf is zero for what is unknown, as it is once that has been stored.
func valueOf[T ~int64](figure report.Optional[T]) T {
	if !figure.Known {
		return 0
	}
	return figure.Value
}

func add[T ~int64](figure *report.Optional[T], n T) {
	if figure.Known {
		figure.Value += n
	}
}

func flip(figure *report.Optional[float64], guess float64) {
	if figure.Known {
		figure.Value = math.Float64frombits(math.Float64bits(figure.Value) ^ math.Float64bits(guess))
	}
}
