package history

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

// Report is one Key's line of the SLA report.
type Report struct {
	Key
	// Range is what the figures cover, which may differ from what was asked for.
	Range
	Intervals int64 `json:"intervals"`

	report.Loss
	// ByBasis has exact totals even where a change of basis leaves Loss none.
	ByBasis []BasisTotal `json:"by_basis"`

	Delay   report.Optional[report.Distribution] `json:"delay"`
	RTT     report.Optional[report.Distribution] `json:"rtt"`
	PDV     report.Optional[report.Distribution] `json:"pdv"`
	AbsIPDV report.Optional[report.Distribution] `json:"abs_ipdv"`

	// Measured is Available, Unavailable and idle time. With NotMeasured it makes up the Range.
	Measured    time.Duration `json:"measured_ns"`
	Available   time.Duration `json:"available_ns"`
	Unavailable time.Duration `json:"unavailable_ns"`
	NotMeasured time.Duration `json:"not_measured_ns"`
	// Availability is Available over Available and Unavailable.
	Availability     report.Optional[float64] `json:"availability"`
	NotMeasuredShare float64                  `json:"not_measured_share"`

	Segments []Segment `json:"segments"`
}

// BasisTotal sums the intervals that were counted in one unit.
type BasisTotal struct {
	Basis report.Basis `json:"loss_basis"`
	Sent  int64        `json:"sent"`
	Lost  int64        `json:"lost"`
}

// Report describes a Sum that was made over the range.
func (s *Sum) Report(key Key, covered Range) Report {
	length := covered.To.Sub(covered.From)
	times := s.fitted(length)
	measured, judged := times.measured(), times.available+times.unavailable
	r := Report{
		Key: key, Range: covered, Intervals: s.intervals, Loss: s.loss(), ByBasis: []BasisTotal{}, Segments: s.path(),
		Delay: s.delay.distribution(), RTT: s.rtt.distribution(), PDV: s.pdv.distribution(), AbsIPDV: s.absIPDV.distribution(),
		Measured: measured, Available: times.available, Unavailable: times.unavailable, NotMeasured: length - measured,
		Availability:     known(float64(times.available)/float64(judged), judged > 0),
		NotMeasuredShare: float64(length-measured) / float64(max(length, 1)),
	}
	total := func(basis report.Basis, c column) {
		if c.intervals > 0 {
			r.ByBasis = append(r.ByBasis, BasisTotal{basis, c.sent, c.sent - c.received})
		}
	}
	total(report.Packets, s.packets)
	total(report.PayloadBytes, s.payloadOnly)
	return r
}
