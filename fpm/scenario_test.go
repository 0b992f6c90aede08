package fpm

import (
	"context"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

const packetSize = 1000

// scenario is an Initiator on the near host that measures toward the far one.
// Time is simulated, and each scenario takes milliseconds.
type scenario struct {
	*simNet
	t     *testing.T
	entry entryPoint
	// lateness is how long the entry point may hold a packet back.
	lateness    time.Duration
	measurement Measurement
	initiator   InitiatorConfig
	config      ResponderConfig

	responder     *Responder
	stopResponder func()

	cancel    context.CancelFunc
	done      chan error
	intervals []report.Interval // guarded by the lock until done
	// The link's own record of business packets.
	sent, dropped int64
	// queue is how much longer than FPM packets they take.
	queue time.Duration
}

// entryPoint runs a measurement as Measure does.
type entryPoint func(*Initiator, context.Context, Measurement, func(report.Interval)) error

type endingSink struct {
	emit  func(report.Interval)
	ended chan error
}

func (s endingSink) Interval(iv report.Interval) { s.emit(iv) }
func (s endingSink) End(err error)               { s.ended <- err }

func byStart(i *Initiator, ctx context.Context, m Measurement, emit func(report.Interval)) error { //nolint:revive // the order is a method's
	sink := endingSink{emit, make(chan error, 1)}
	run, err := i.Start(m, sink)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, run.Stop)()
	return <-sink.ended
}

// simulate plays a scenario through each entry point.
func simulate(t *testing.T, play func(*scenario)) {
	t.Helper()
	t.Run("Measure", func(t *testing.T) { simulateThrough(t, (*Initiator).Measure, play) })
	t.Run("Start", func(t *testing.T) {
		simulateThrough(t, byStart, func(s *scenario) {
			s.lateness = maxGathering
			play(s)
		})
	})
}

func simulateThrough(t *testing.T, entry entryPoint, play func(*scenario)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		n := newSimNet()
		s := &scenario{
			simNet: n, t: t, entry: entry, stopResponder: func() {},
			measurement: Measurement{
				Responder: netip.AddrPortFrom(n.far.addr, DefaultPort),
				Flow:      counters.Flow{Proto: counters.UDP, DstPort: 9000},
			},
			initiator: InitiatorConfig{Meter: n.near, Clock: n.near},
			config:    ResponderConfig{Listen: netip.AddrPortFrom(n.far.addr, DefaultPort), Meter: n.far, Clock: n.far},
		}
		defer func() {
			s.stopResponder()
			time.Sleep(time.Minute) // the link empties
			if left := len(n.near.counters) + len(n.far.counters); left > 0 {
				t.Errorf("%d counters were left open", left)
			}
		}()
		play(s)
	})
}

// bothWays plays a scenario in each direction.
func bothWays(t *testing.T, play func(*scenario)) {
	t.Helper()
	for _, direction := range []report.Direction{report.Forward, report.Reverse} {
		t.Run(string(direction), func(t *testing.T) {
			simulate(t, func(s *scenario) {
				s.measurement.Direction = direction
				play(s)
			})
		})
	}
}

func (s *scenario) serve() {
	r, err := listen(s.config, s.far)
	if err != nil {
		s.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- r.Serve(ctx) }()
	s.responder, s.stopResponder = r, func() {
		cancel()
		if err := <-served; err != nil {
			s.t.Error(err)
		}
		s.stopResponder = func() {}
	}
}

// measure starts the measurement without waiting.
func (s *scenario) measure() {
	initiator, err := newInitiator(s.initiator, s.near)
	if err != nil {
		s.t.Fatal(err)
	}
	var ctx context.Context
	ctx, s.cancel = context.WithCancel(context.Background())
	s.done, s.intervals = make(chan error, 1), nil
	go func() {
		defer initiator.Close()
		s.done <- s.entry(initiator, ctx, s.measurement, func(iv report.Interval) {
			s.locked(func() { s.intervals = append(s.intervals, iv) })
		})
	}()
}

// start serves and measures, and returns just after the first interval.
func (s *scenario) start() {
	s.serve()
	s.measure()
	s.awaitInterval()
}

func (s *scenario) awaitInterval() {
	for begun := false; !begun; {
		time.Sleep(7 * time.Millisecond)
		s.locked(func() { begun = len(s.intervals) > 0 })
	}
}

// finish stops the measurement, as Ctrl-C does.
func (s *scenario) finish() {
	s.cancel()
	s.wait()
}

func (s *scenario) wait() {
	s.t.Helper()
	if err := <-s.done; err != nil {
		s.t.Fatal(err)
	}
}

// traffic sends a burst every 10 ms, and drops some of each.
func (s *scenario) traffic(lasting time.Duration, burst, drop uint64) {
	from := s.near
	if s.measurement.reverse() {
		from = s.far
	}
	for range lasting / (10 * time.Millisecond) {
		s.locked(func() {
			from.count(counters.Sending, burst, packetSize)
			s.carry(s.queue, func() { from.other.count(counters.Receiving, burst-drop, packetSize) })
		})
		s.sent, s.dropped = s.sent+int64(burst), s.dropped+int64(drop)
		time.Sleep(10 * time.Millisecond)
	}
}

func (s *scenario) setFault(fault func(*simPacket) []time.Duration) {
	s.locked(func() { s.fault = fault })
}

func (s *scenario) count(status report.Status) (n int) {
	for _, iv := range s.intervals {
		if iv.Status == status {
			n++
		}
	}
	return n
}

func (s *scenario) wantExactTotals() {
	s.t.Helper()
	var sent, lost, lostBytes int64
	for _, iv := range s.intervals {
		sent, lost, lostBytes = sent+iv.SentPackets.Value, lost+iv.LostPackets.Value, lostBytes+iv.LostBytes.Value
	}
	if sent != s.sent || lost != s.dropped || lostBytes != s.dropped*packetSize {
		s.t.Errorf("sent %d, lost %d (%d bytes); the link had %d and dropped %d", sent, lost, lostBytes, s.sent, s.dropped)
	}
}

func (s *scenario) wantNoLoss() {
	s.t.Helper()
	for _, iv := range s.intervals {
		if iv.LostPackets.Value != 0 || iv.LostBytes.Value != 0 {
			s.t.Errorf("false loss: %+v", iv)
		}
	}
}

func (s *scenario) last() report.Interval { return s.intervals[len(s.intervals)-1] }

func (s *scenario) summary() report.Summary {
	var totals report.Accumulator
	for _, iv := range s.intervals {
		totals.Add(iv)
	}
	return totals.Summary()
}
