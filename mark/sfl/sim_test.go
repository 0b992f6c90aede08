package sfl

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire/mplspm"
)

const (
	plain, labelA, labelB, labelC, labelD Label = 1000, 2001, 2002, 2003, 2004

	firstPeriod = 1_700_000_000
	pathDelay   = 7 * time.Millisecond
	packetSize  = 100
)

var (
	simStart    = time.Unix(firstPeriod, 0)
	querierAddr = netip.MustParseAddrPort("192.0.2.1:50000")
)

// fakePlane counts and times as the DataPlane contract says.
type fakePlane struct {
	using    Label
	readings map[Label]Reading
	timings  map[Label]Timing
	times    map[Label][]time.Time
	previous map[Label]time.Time
	// timetable is nil while using holds.
	timetable *Timetable
	follows   int
}

func newFakePlane() *fakePlane {
	return &fakePlane{
		using: plain, readings: map[Label]Reading{}, timings: map[Label]Timing{},
		times: map[Label][]time.Time{}, previous: map[Label]time.Time{},
	}
}

func (p *fakePlane) Use(label Label) error { p.using, p.timetable = label, nil; return nil }
func (p *fakePlane) Close() error          { return nil }

func (p *fakePlane) Follow(t Timetable) error {
	p.timetable = &t
	p.follows++
	return t.Validate([]Label{labelA, labelB, labelC, labelD})
}

func (p *fakePlane) labelAt(now time.Time) Label {
	if p.timetable != nil {
		synonym, _, _ := p.timetable.At(now)
		p.using = cmp.Or(synonym, plain)
	}
	return p.using
}

func (p *fakePlane) Rearm(label Label, timing Timing) error {
	p.timings[label], p.times[label] = timing, nil
	return nil
}

func (p *fakePlane) change(label Label, change func(*Reading)) {
	r := p.readings[label]
	change(&r)
	p.readings[label] = r
}

func (p *fakePlane) pass(label Label, class uint8, at time.Time) {
	p.change(label, func(r *Reading) { r.Classes[class].Packets++; r.Classes[class].Octets += packetSize })
	if at.Sub(p.previous[label]) >= p.timings[label].SampleGap {
		p.times[label] = append(p.times[label], at)
	}
	p.previous[label] = at
}

func (p *fakePlane) Read(label Label) (Reading, error) {
	r, times := p.readings[label], p.times[label]
	if len(times) == 0 {
		return r, nil
	}
	a := counters.Arrivals{Packets: uint64(len(times)), First: times[0], Last: times[len(times)-1], MinGap: time.Hour}
	var offsets time.Duration
	for i, at := range times[1:] {
		gap := at.Sub(times[i])
		bucket, _ := slices.BinarySearch(p.timings[label].Buckets, gap)
		a.Buckets[bucket]++
		a.MinGap, a.MaxGap = min(a.MinGap, gap), max(a.MaxGap, gap)
		a.GapSquares.Low += uint64(gap * gap)
		offsets += at.Sub(a.First)
	}
	a.Mean = a.First.Add(offsets / time.Duration(len(times)))
	r.Arrivals = a
	return r, nil
}

type fakeClock struct{ state clock.State }

func (c *fakeClock) State() clock.State { return c.state }

// sim joins a querier and a responder by a path, in virtual time. A packet leaves
// every millisecond, half way between the milliseconds.
type sim struct {
	t       *testing.T
	ingress IngressConfig
	egress  EgressConfig

	now       time.Time
	events    agenda
	q         *querier
	r         *responder // nil while the egress is dead
	near, far *fakePlane
	// The egress's clock is ahead by skew.
	nearClock, farClock fakeClock
	skew                time.Duration
	untimedEgress       bool
	// byHand hides the ingress's clock from the querier.
	byHand bool
	// An end does not run until it wakes, and then finds its messages waiting.
	ingressWakes, egressWakes time.Time

	// delays gives the delay of each copy of the nth packet that arrives.
	delays func(n int) []time.Duration
	class  func(n int) uint8
	// withholds, if set, keeps the nth packet from being sent.
	withholds func(n int) bool
	// wipesClass has the path set every packet's traffic class to 0.
	wipesClass bool
	// passes may change a message in either direction, or drop it.
	passes func(label Label, m *mplspm.Message) bool

	packets, queries int
	// labels holds each packet's; truth, the path's own counts by period of departure.
	labels  []Label
	truth   map[int64]report.Tally
	records []report.Interval
}

func newSim(t *testing.T, delayLabels ...Label) *sim {
	c := Config{Name: "blue", Interface: "eth0", Label: plain, LossLabels: []Label{labelA, labelB}, DelayLabels: delayLabels, NextHop: querierAddr.Addr()}
	synced := fakeClock{clock.State{Sync: clock.Synced, Error: time.Millisecond}}
	return &sim{
		t: t, now: simStart, truth: map[int64]report.Tally{}, nearClock: synced, farClock: synced,
		ingress: IngressConfig{Config: c, ReturnTo: querierAddr},
		egress:  EgressConfig{Config: c, ReturnTo: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}},
		delays:  func(int) []time.Duration { return []time.Duration{pathDelay} },
		class:   func(int) uint8 { return 0 },
		passes:  func(Label, *mplspm.Message) bool { return true },
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (s *sim) startEgress() {
	s.far = newFakePlane()
	host := Host{Clock: &s.farClock}.withDefaults(s.egress.Config)
	s.r = must(newResponder(s.egress, host, s.far, !s.untimedEgress, new(EgressStats)))
	s.r.isLocal = netip.Addr.IsLoopback
}

func (s *sim) at(seconds float64, do func()) {
	s.events.add(simStart.Add(time.Duration(seconds*float64(time.Second))), do)
}

func (s *sim) between(from, to float64) bool {
	at := s.now.Sub(simStart).Seconds()
	return from <= at && at < to
}

// run goes on until so many seconds after the start. Batches begin at second 1.
func (s *sim) run(seconds float64) {
	if s.q == nil {
		s.startEgress()
		s.near = newFakePlane()
		s.q = &querier{
			config: s.ingress, plane: s.near, timed: true, clock: &s.nearClock, log: slog.New(slog.DiscardHandler),
			send: s.carryQuery, emit: func(iv report.Interval) { s.records = append(s.records, iv) },
		}
		if s.byHand {
			s.q.plane = struct{ Ingress }{s.near}
		}
		s.q.start(s.now)
		s.at(0.0005, s.sendPacket)
	}
	for s.between(0, seconds) {
		wake := s.ingressWakes
		if !s.now.Before(wake) {
			wake = s.q.advance(s.now)
		}
		if wake.Before(s.events[0].at) {
			s.now = wake
			continue
		}
		task, due := s.events.next(s.now)
		if due {
			task.do()
		} else {
			s.now = s.events[0].at
		}
	}
	if s.q.err != nil {
		s.t.Fatal(s.q.err)
	}
}

func (s *sim) sendPacket() {
	label, class, delays := s.near.labelAt(s.now), s.class(s.packets), s.delays(s.packets)
	s.packets++
	s.labels = append(s.labels, label)
	s.events.add(s.now.Add(time.Millisecond), s.sendPacket)
	if label == plain || s.withholds != nil && s.withholds(s.packets-1) {
		return
	}
	s.near.pass(label, class, s.now)
	period := s.now.Unix()
	if s.ingress.DelayBatches == Across && label >= labelC && s.now.Nanosecond() < 5e8 {
		period--
	}
	tally := s.truth[period]
	s.truth[period] = report.Tally{Sent: tally.Sent + 1, Received: tally.Received + int64(len(delays))}
	for _, delay := range delays {
		s.events.add(s.now.Add(delay), func() { s.far.pass(label, s.arriving(class), s.now.Add(s.skew)) })
	}
}

func (s *sim) arriving(class uint8) uint8 {
	if s.wipesClass {
		return 0
	}
	return class
}

func (s *sim) filter(label Label, p mplspm.Packet) (mplspm.Packet, bool) {
	var m mplspm.Message
	if err := m.Decode(p.Channel, p.Message); err != nil {
		s.t.Fatal(err)
	}
	ok := s.passes(label, &m)
	p.Message = must(m.AppendBinary(nil))
	return p, ok
}

func (s *sim) carryQuery(out query) {
	s.queries++
	label := Label(out.packet.Stack[len(out.packet.Stack)-1].Label)
	s.events.add(s.now, func() { s.q.sent(out.tag, gach.Stamp{At: s.now, Kernel: true}, nil) })
	arrives := s.now.Add(pathDelay)
	s.events.add(later(arrives, s.egressWakes), func() {
		packet, ok := s.filter(label, out.packet)
		if !ok || s.r == nil {
			return
		}
		synonym := &packet.Stack[len(packet.Stack)-1]
		synonym.TrafficClass = s.arriving(synonym.TrafficClass)
		there := s.now.Add(s.skew)
		reply, ok := s.r.answer(gach.Received{Packet: packet, Stamp: gach.Stamp{At: arrives.Add(s.skew), Kernel: true}}, there)
		if !ok {
			return
		}
		packet, ok = s.filter(label, reply.packet)
		if ok {
			back := s.now.Add(2 * pathDelay)
			s.events.add(later(back, s.ingressWakes.Add(-1)), func() { s.q.receive(packet.Message, gach.Stamp{At: back, Kernel: true}, s.now) })
		}
	})
}

func later(a, b time.Time) time.Time { return a.Add(max(b.Sub(a), 0)) }

// wantStatuses checks the records, which must number the periods from second 1 on.
func (s *sim) wantStatuses(want ...report.Status) {
	s.t.Helper()
	var got []report.Status
	for i, iv := range s.records {
		got = append(got, iv.Status)
		if iv.PeriodNumber.Value != firstPeriod+1+uint32(i) || iv.Status != report.OK && !iv.Reason.Known {
			s.t.Errorf("record %d has period %d, status %s and reason %q", i, iv.PeriodNumber.Value, iv.Status, iv.Reason.Value)
		}
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("statuses are %v, want %v", got, want)
	}
}

// wantTruth checks each counted record against the periods that it says it covers.
func (s *sim) wantTruth() {
	s.t.Helper()
	for _, iv := range s.records {
		if iv.Status != report.OK {
			continue
		}
		var want report.Tally
		for back := range int64(iv.Duration.Value / time.Second) {
			tally := s.truth[int64(iv.PeriodNumber.Value)-back]
			want = report.Tally{Sent: want.Sent + tally.Sent, Received: want.Received + tally.Received}
		}
		if got := (report.Tally{Sent: iv.SentPackets.Value, Received: iv.ReceivedPackets.Value}); got != want || want.Sent == 0 {
			s.t.Errorf("period %d counts %+v, want %+v", iv.PeriodNumber.Value-firstPeriod, got, want)
		}
	}
}

// lossy drops 1 packet in 97, and reorders the rest by up to 200 ms.
func lossy(n int) []time.Duration {
	if n%97 == 0 {
		return nil
	}
	return []time.Duration{pathDelay + time.Duration(n*7919%200)*time.Millisecond}
}
