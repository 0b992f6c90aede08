package sfl

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire/mplspm"
)

const (
	good, noReply, incomplete = report.OK, report.NoReply, report.Incomplete
	restarted, down           = report.Restarted, report.Down
)

// pattern shows the label at the middle of each eighth of a second.
func (s *sim) pattern(from, to int) string {
	var letters []byte
	for n := from*1000 + 62; n < to*1000; n += 125 {
		letters = append(letters, map[Label]byte{plain: '-', labelA: 'A', labelB: 'B', labelC: 'C', labelD: 'D'}[s.labels[n]])
	}
	return string(letters)
}

// eachWay runs a test with a ClockedIngress, and with a plain one.
func eachWay(t *testing.T, name string, test func(t *testing.T, byHand bool)) {
	t.Run(name+"/clocked", func(t *testing.T) { test(t, false) })
	t.Run(name+"/by hand", func(t *testing.T) { test(t, true) })
}

func TestLossIsExactInEveryCaseOfFigure1(t *testing.T) {
	for _, c := range []struct {
		pattern   string
		placement Placement
		labels    []Label
	}{
		{"AAAAAAAABBBBBBBB", "", nil},
		{"ADDAAAAABDDBBBBB", Inside, []Label{labelD}},
		{"ACCAAAAABDDBBBBB", Inside, []Label{labelC, labelD}},
		{"DAAAAAADDBBBBBBD", Across, []Label{labelD}},
		{"ACCDDAAABCCDDBBB", "", []Label{labelC, labelD}},
	} {
		eachWay(t, c.pattern, func(t *testing.T, byHand bool) {
			s := newSim(t, c.labels...)
			s.ingress.DelayBatches, s.delays, s.byHand = c.placement, lossy, byHand
			s.run(5.9)
			s.wantStatuses(good, good, good, good)
			s.wantTruth()
			if got := s.pattern(2, 4); got != c.pattern {
				t.Errorf("the labels went %s", got)
			}
			if iv := s.records[1]; iv.LostPackets.Value < 10 || iv.LostBytes.Value != packetSize*iv.LostPackets.Value {
				t.Errorf("lost %v packets and %v octets", iv.LostPackets, iv.LostBytes)
			}
		})
	}
}

func TestNoFigureIsWrongWhenMessagesAreLost(t *testing.T) {
	s := newSim(t, labelC, labelD)
	random := rand.New(rand.NewPCG(1, 2))
	s.delays, s.passes = lossy, func(Label, *mplspm.Message) bool { return random.IntN(4) > 0 }
	s.run(60)
	s.wantTruth()
	seen := map[report.Status]int{}
	for _, iv := range s.records {
		seen[iv.Status]++
		for _, d := range iv.DelayBatches {
			if d.TimedPackets.Known && (d.TimedPackets != d.ReceivedPackets || d.SentPackets.Value != 250) {
				t.Errorf("statistics of other packets: %+v", d)
			}
		}
	}
	if seen[good] < 10 || seen[noReply] == 0 {
		t.Errorf("statuses: %v", seen)
	}
}

func TestALaterBatchCoversAnUnansweredOne(t *testing.T) {
	s := newSim(t)
	s.delays, s.passes = lossy, func(Label, *mplspm.Message) bool { return !s.between(3, 4) }
	s.run(6.9)
	s.wantStatuses(good, noReply, incomplete, good, good)
	s.wantTruth()
	if !s.records[2].Carried || s.records[3].SentPackets.Value != 3000 {
		t.Errorf("the batches were not carried: %+v", s.records[2:4])
	}
}

func TestTrafficKeepsItsLabelWhileTheEgressIsDead(t *testing.T) {
	s := newSim(t)
	s.at(2.6, func() { s.r = nil })
	s.run(8)
	before := s.queries
	s.run(12)
	if got := s.queries - before; got != 4 {
		t.Errorf("%d queries in 4 silent periods", got)
	}
	s.startEgress()
	s.run(15.9)
	s.wantStatuses(slices.Concat([]report.Status{good}, slices.Repeat([]report.Status{noReply}, 10), []report.Status{restarted, good, good})...)
	s.wantTruth()
	if got := s.pattern(0, 1) + s.pattern(5, 13); strings.Trim(got, "-") != "" {
		t.Errorf("synonyms were used unanswered: %s", got)
	}
}

func TestALongSilenceIsUnavailable(t *testing.T) {
	s := newSim(t)
	s.at(2.6, func() { s.r = nil })
	s.run(62)
	s.startEgress()
	s.run(65.9)
	var unavailable time.Duration
	var outages []report.Outage
	for _, iv := range s.records {
		unavailable += iv.Unavailable.Value
		if iv.Outage.Known {
			outages = append(outages, iv.Outage.Value)
		}
	}
	if (unavailable-time.Minute).Abs() > time.Second || len(outages) != 1 || outages[0].Duration != unavailable || outages[0].Withdrawn {
		t.Errorf("%s unavailable, with %+v", unavailable, outages)
	}
}

func TestAFlowThatBacksOffIsUnavailableAndItsCountsAreAGap(t *testing.T) {
	for _, seconds := range []float64{3, 5, 30} {
		s := newSim(t)
		dead := func() bool { return s.between(3.2, 3.2+seconds) }
		s.passes = func(Label, *mplspm.Message) bool { return !dead() }
		s.withholds = func(n int) bool {
			return dead() && !slices.Contains([]int{200, 600, 1400, 3000, 6200, 12600, 25400}, n-3200)
		}
		s.delays = func(int) []time.Duration {
			if dead() {
				return nil
			}
			return []time.Duration{pathDelay}
		}
		s.run(seconds + 8)
		var unavailable time.Duration
		var statuses []report.Status
		for _, iv := range s.records {
			statuses = append(statuses, iv.Status)
			if !iv.Outage.Value.Withdrawn {
				unavailable += iv.Outage.Value.Duration
			}
		}
		if want := []report.Status{good, noReply, restarted, good}; !slices.Equal(slices.Compact(statuses), want) {
			t.Errorf("%v s: the statuses went %v, want %v", seconds, slices.Compact(statuses), want)
		}
		if off := unavailable.Seconds() - seconds; off < -1 || off > 2 {
			t.Errorf("%s of %v s is unavailable", unavailable, seconds)
		}
	}
}

func TestEverySynonymMustBeAnswered(t *testing.T) {
	s := newSim(t, labelC)
	s.egress.DelayLabels = nil
	s.run(3.1)
	s.wantStatuses(noReply, noReply)
	if slices.Max(s.labels) != plain {
		t.Error("a synonym was used")
	}
}

// The restart comes so early that the totals still rise, and its notices are lost.
func TestARestartNeverLooksLikeLoss(t *testing.T) {
	s := newSim(t)
	s.at(1.3, s.startEgress)
	s.passes = func(_ Label, m *mplspm.Message) bool { return m.Code != mplspm.DataResetOccurred || s.between(0, 1) }
	s.run(5.9)
	s.wantStatuses(restarted, restarted, incomplete, good)
	s.wantTruth()
}

// foreign makes the egress look like another implementation, with 32-bit counters about to wrap.
func foreign(_ Label, m *mplspm.Message) bool {
	var tlvs mplspm.TLVs
	if tlvs.Decode(m.TLVs) != nil {
		return false
	}
	tlvs.Raw = slices.DeleteFunc(tlvs.Raw, func(raw mplspm.RawTLV) bool { return raw.Type == mplspm.Experimental })
	m.TLVs, m.Extended = must(tlvs.AppendBinary(nil)), false
	m.Counters[3] = uint64(uint32(m.Counters[3]) - 1500)
	return true
}

func TestAForeignEgress(t *testing.T) {
	s := newSim(t)
	s.delays, s.passes = lossy, foreign
	s.at(5.7, func() { s.far.change(labelB, func(r *Reading) { r.Gaps++ }) })
	s.run(6.9)
	s.wantStatuses(good, good, good, good, restarted, restarted)
	s.wantTruth()
}

func TestSpoiltCountsGiveAReason(t *testing.T) {
	for reason, spoil := range map[string]func(*sim){
		"passed the ingress":  func(s *sim) { s.near.change(labelA, func(r *Reading) { r.Gaps++ }) },
		"passed the egress":   func(s *sim) { s.far.change(labelA, func(r *Reading) { r.Gaps++ }) },
		"the ingress counted": func(s *sim) { s.near.change(labelA, func(r *Reading) { r.Aggregates++ }) },
		"the egress counted":  func(s *sim) { s.far.change(labelA, func(r *Reading) { r.Aggregates++ }) },
		"more arrived":        func(s *sim) { s.far.pass(labelA, 0, s.now) },
	} {
		s := newSim(t)
		s.at(2.7, func() { spoil(s) })
		s.run(5.9)
		spoilt := incomplete
		if reason == "more arrived" {
			spoilt = report.Surplus
		}
		s.wantStatuses(good, spoilt, good, good)
		s.wantTruth()
		if iv := s.records[1]; !strings.Contains(iv.Reason.Value, reason) || iv.LostPackets.Known || iv.Carried {
			t.Errorf("want no counts and %q: %+v", reason, iv)
		}
	}
}

func TestPaddingSpoilsOnlyOctets(t *testing.T) {
	s := newSim(t)
	s.at(1.5, func() { s.far.change(labelB, func(r *Reading) { r.Classes[0].Octets += 2 }) })
	s.run(2.9)
	s.wantStatuses(good)
	if iv := s.records[0]; iv.LostBytes.Known || !iv.Reason.Known || iv.LostPackets != report.Some[int64](0) {
		t.Errorf("%+v", iv)
	}
}

func TestOctetsOfOneClass(t *testing.T) {
	s := newSim(t)
	s.ingress.Unit, s.ingress.TrafficClass = Octets, report.Some[uint8](5)
	s.class = func(n int) uint8 { return uint8(n % 8) }
	s.delays = func(n int) []time.Duration { return []time.Duration{pathDelay}[:min(n%5, 1)] }
	s.run(2.9)
	s.wantStatuses(good)
	if iv := s.records[0]; iv.SentPackets.Known || iv.SentBytes.Value != 125*packetSize || iv.LostBytes.Value != 25*packetSize {
		t.Errorf("%+v", iv.Loss)
	}
}

func TestARewrittenClassIsNotLoss(t *testing.T) {
	s := newSim(t)
	s.ingress.TrafficClass, s.class = report.Some[uint8](5), func(int) uint8 { return 5 }
	s.at(3, func() { s.wipesClass = true })
	s.run(6.9)
	s.wantTruth()
	if last := s.records[len(s.records)-1]; last.Status != down || !strings.Contains(last.Reason.Value, "traffic_class") {
		t.Errorf("status %s, reason %q", last.Status, last.Reason.Value)
	}

	all := newSim(t)
	all.class, all.wipesClass = s.class, true
	all.run(3.9)
	all.wantStatuses(good, good)
	all.wantTruth()
}

func TestAnErrorCodeEndsTheSession(t *testing.T) {
	s := newSim(t)
	s.passes = func(_ Label, m *mplspm.Message) bool {
		if m.Response && m.Channel == mplspm.DirectLoss && s.between(3, 4) {
			m.Code = mplspm.AdministrativeBlock
		}
		return true
	}
	s.run(4)
	before := s.queries
	s.run(13)
	if s.queries != before || s.near.using != plain {
		t.Errorf("%d more queries, and label %d", s.queries-before, s.near.using)
	}
	s.run(16.9)
	s.wantStatuses(slices.Concat([]report.Status{good}, slices.Repeat([]report.Status{down}, 12), []report.Status{incomplete, good})...)
}

func TestAStalledIngressLeavesAGap(t *testing.T) { eachWay(t, "an hour", stallForAnHour) }

func stallForAnHour(t *testing.T, byHand bool) {
	s := newSim(t)
	s.byHand = byHand
	s.run(2.9)
	s.q.advance(simStart.Add(time.Hour))
	s.wantStatuses(good, incomplete)
	if s.near.using != plain {
		t.Errorf("label %d is still in use", s.near.using)
	}
}

func FuzzQuerier(f *testing.F) {
	f.Add(uint8(askPackets), 30, []byte{0xff, 0xff})
	f.Add(uint8(askBuckets), 12, []byte{1})
	f.Add(uint8(askDeviation), 12, []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff})
	f.Add(uint8(askAverage), 36, []byte{0x80})
	f.Fuzz(func(t *testing.T, k uint8, offset int, patch []byte) {
		s := newSim(t, labelC)
		s.passes = func(_ Label, m *mplspm.Message) bool {
			b := must(m.AppendBinary(nil))
			if m.Response && m.Session%8 == uint32(k) && offset >= 0 && offset < len(b) && s.between(1, 3) {
				copy(b[offset:], patch)
				s.q.receive(b, gach.Stamp{At: s.now}, s.now)
			}
			return true
		}
		s.run(3.1)
		for _, iv := range s.records {
			if _, err := iv.MarshalJSON(); err != nil || iv.LostPackets.Value < 0 {
				t.Errorf("%+v: %v", iv, err)
			}
		}
	})
}
