package clock

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/facebook/time/ntp/chrony"
	ptp "github.com/facebook/time/ptp/protocol"
	"golang.org/x/sys/unix"
)

// silence is the state that a test expects of a statement that says nothing.
var silence = State{Steps: 1}

func stateOf(s statement, age time.Duration) State {
	if s.measured == 0 {
		return silence
	}
	return s.stateAfter(age)
}

// The bound is that of chronyc(1): the system time's offset, the root dispersion, and half the root delay.
func TestWhatChronydSays(t *testing.T) {
	const unit = time.Second / 512 // exact as a float
	for name, c := range map[string]struct {
		change func(*chrony.Tracking)
		age    time.Duration
		want   State
	}{
		"following":            {func(*chrony.Tracking) {}, 0, State{Sync: Synced, Error: 3 * unit}},
		"drifting":             {func(t *chrony.Tracking) { t.FreqPPM, t.SkewPPM = -40, 9 }, 2 * time.Second, State{Sync: Synced, Error: 3*unit + 100*time.Microsecond}},
		"not steering":         {func(t *chrony.Tracking) { t.CurrentCorrection = -0.25 }, 0, State{Sync: Synced, Error: 131 * unit}},
		"not steering, far":    {func(t *chrony.Tracking) { t.CurrentCorrection = 1e15 }, 0, State{}},
		"long without answers": {func(t *chrony.Tracking) { t.RootDispersion = 16 }, 0, State{}},
		"unsynchronised":       {func(t *chrony.Tracking) { t.LeapStatus = 3 }, 0, silence},
		"its own reference":    {func(t *chrony.Tracking) { t.RefID = 0x7f7f0101 }, 0, silence},
	} {
		tracking := chrony.Tracking{RefID: 0xc0000201, RefTime: time.Unix(1e9, 0), RootDelay: 4.0 / 512, RootDispersion: 1.0 / 512}
		c.change(&tracking)
		if got := stateOf(fromTracking(&tracking), c.age); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestWhatPTP4LSays(t *testing.T) {
	const us = time.Microsecond
	now, unbounded := time.Unix(1e9, 0), State{Sync: Disciplined, Error: 3 * us}
	ago := func(d time.Duration) func(*ptpStatus) {
		return func(s *ptpStatus) { s.time.IngressTimeNS = now.Add(-d).UnixNano() }
	}
	unknownAccuracy := func(s *ptpStatus) { s.parent.GrandmasterClockQuality.ClockAccuracy = 0xfe }
	for name, c := range map[string]struct {
		change func(*ptpStatus)
		want   State
	}{
		"following":             {ago(0), State{Sync: Synced, Error: (3 + 20 + 1) * us}},
		"since the latest Sync": {ago(time.Second), State{Sync: Synced, Error: (24 + 100) * us}},
		"free running, far":     {func(s *ptpStatus) { s.time.MasterOffsetNS = 37e9 }, State{}},
		"unknown accuracy":      {unknownAccuracy, unbounded},
		"a boundary clock":      {func(s *ptpStatus) { s.current.StepsRemoved = 2 }, unbounded},
		"an arbitrary time":     {func(s *ptpStatus) { unknownAccuracy(s); s.time.MasterOffsetNS = 1e18 }, silence},
		"a hardware clock":      {func(s *ptpStatus) { s.software = false }, silence},
		"no grandmaster":        {func(s *ptpStatus) { s.time.GMPresent = 0 }, silence},
		"no path delay":         {func(s *ptpStatus) { s.current.MeanPathDelay = 0 }, silence},
		"no offset yet":         {func(s *ptpStatus) { s.time.MasterOffsetNS = 0 }, silence},
		"no Sync for long":      {ago(time.Minute), silence},
		"another time scale":    {ago(-37 * time.Second), silence},
	} {
		status := ptpStatus{
			time:     &ptp.TimeStatusNPTLV{MasterOffsetNS: -3000, IngressTimeNS: now.UnixNano(), GMPresent: 1},
			current:  &ptp.CurrentDataSetTLV{StepsRemoved: 1, MeanPathDelay: 20_000 << 16},
			parent:   &ptp.ParentDataSetTLV{GrandmasterClockQuality: ptp.ClockQuality{ClockAccuracy: 0x23}}, // 1 µs
			software: true,
		}
		c.change(&status)
		got := stateOf(new(ptp4l).heed(&status, now), 0)
		if rounding := got.Error - c.want.Error; got.Sync != c.want.Sync || got.Steps != c.want.Steps || rounding < 0 || rounding > 2 {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestOneLateSyncDoesNotHideAnOffset(t *testing.T) {
	var p ptp4l
	for i, c := range []struct{ offset, want time.Duration }{{-900, 900}, {0, 900}, {-20, 900}, {10, 900}, {10, 20}} {
		now := time.Unix(int64(1e9+i), 0)
		said := p.heed(&ptpStatus{
			time:    &ptp.TimeStatusNPTLV{MasterOffsetNS: int64(c.offset * time.Millisecond), IngressTimeNS: now.UnixNano(), GMPresent: 1},
			current: &ptp.CurrentDataSetTLV{MeanPathDelay: 1 << 16}, parent: new(ptp.ParentDataSetTLV), software: true,
		}, now)
		if got := said.offset.Round(time.Millisecond); got != c.want*time.Millisecond {
			t.Errorf("answer %d gives %s, want %d ms", i, got, c.want)
		}
	}
}

func TestAutoFollowsAServiceThatComesAndGoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var gap atomic.Int64
		var answer atomic.Pointer[statement] // nil hangs
		began := time.Now()
		steps := newStepCounter(func() reading {
			now := time.Since(began)
			return reading{before: now, after: now, wall: now + time.Duration(gap.Load())}
		})
		a := &Auto{
			steps:  steps,
			kernel: &kernel{steps: steps, adjtimex: func(*unix.Timex) (int, error) { return 0, nil }},
			services: []*service{{ask: func(ctx context.Context) (statement, error) {
				if said := answer.Load(); said != nil {
					return *said, nil
				}
				<-ctx.Done()
				return statement{}, ctx.Err()
			}}},
		}
		a.start()
		defer a.Close()
		bounded := func(measured int64) *statement {
			return &statement{measured: measured, bounded: true, uncertainty: time.Millisecond}
		}
		for _, c := range []struct {
			name   string
			answer *statement
			step   time.Duration
			wait   time.Duration
			want   State
		}{
			{"hanging from the start", nil, 0, 0, State{Sync: Disciplined}},
			{"absent for a day", nil, 0, 24 * time.Hour, State{Sync: Disciplined}},
			{"started", bounded(1), 0, 10 * time.Second, State{Sync: Synced, Error: time.Millisecond}},
			{"a step that it missed", bounded(1), time.Second, time.Minute, State{Sync: Disciplined, Steps: 1}},
			{"its next measurement", bounded(2), 0, 2 * time.Second, State{Sync: Synced, Error: time.Millisecond, Steps: 1}},
			{"a missed answer", nil, 0, 3 * time.Second, State{Sync: Synced, Error: time.Millisecond, Steps: 1}},
			{"stopped", nil, 0, 10 * time.Second, State{Sync: Disciplined, Steps: 1}},
			{"it knows that the clock is wrong", &statement{measured: 3, offset: time.Minute}, 0, 10 * time.Second, State{Steps: 1}},
			{"it knows nothing", &statement{}, 0, 2 * time.Second, State{Sync: Disciplined, Steps: 1}},
		} {
			answer.Store(c.answer)
			gap.Add(int64(c.step))
			time.Sleep(c.wait)
			synctest.Wait()
			asked := time.Now()
			if got := a.State(); got != c.want || time.Since(asked) > 0 {
				t.Errorf("%s: got %+v after %s, want %+v at once", c.name, got, time.Since(asked), c.want)
			}
		}
	})
}

// canned gives the same answer to every question.
type canned []byte

func (c canned) Read(b []byte) (int, error) { return bytes.NewReader(c).Read(b) }
func (canned) Write(b []byte) (int, error)  { return io.Discard.Write(b) }

func FuzzChronydsAnswer(f *testing.F) {
	tracking := bytes.Repeat([]byte{0x7f}, 104)
	binary.BigEndian.PutUint32(tracking[6:], 5<<16) // the kind of reply, and success
	f.Add(tracking)
	f.Fuzz(func(t *testing.T, answer []byte) {
		said, _ := askTracking(canned(answer))
		if state := said.stateAfter(statementLife); state.Error < 0 || state.Error >= kernelErrorLimit {
			t.Errorf("%+v", state)
		}
	})
}
