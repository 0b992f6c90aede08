package timing

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/report"
)

const (
	ms = time.Millisecond
	// none stands for a figure that is unknown.
	none = time.Hour
)

func figure(d time.Duration) report.Optional[time.Duration] {
	if d == none {
		return report.Optional[time.Duration]{}
	}
	return report.Some(d)
}

func TestWhereThePoliciesDiffer(t *testing.T) {
	synced := func(bound time.Duration) clock.State { return clock.State{Sync: clock.Synced, Error: bound} }
	trusted, ahead := clock.State{Sync: clock.Trusted}, clock.State{Sync: clock.Synced, Offset: -30 * ms, Error: ms}
	disciplined := clock.State{Sync: clock.Disciplined}
	type delayAndBound [2]time.Duration
	withheld := delayAndBound{none, none}
	for name, c := range map[string]struct {
		raw              time.Duration
		sender, receiver clock.State
		// want is in the order FPM, SFLQuery, SFLBatch, Marking. The longest delay is 10 ms.
		want [4]delayAndBound
	}{
		"an offset":               {34 * ms, synced(ms), ahead, [4]delayAndBound{{4 * ms, 2 * ms}, {4 * ms, 2 * ms}, {4 * ms, 2 * ms}, {4 * ms, 2 * ms}}},
		"a wide claim":            {4 * ms, synced(9 * ms), synced(ms), [4]delayAndBound{{4 * ms, 6 * ms}, {4 * ms, 10 * ms}, {4 * ms, 10 * ms}, {4 * ms, 10 * ms}}},
		"just too long":           {11 * ms, synced(ms), synced(ms), [4]delayAndBound{{11 * ms, 2 * ms}, {11 * ms, 2 * ms}, {11 * ms, 2 * ms}, withheld}},
		"a false claim":           {-3 * ms, synced(ms), synced(ms), [4]delayAndBound{withheld, withheld, withheld, withheld}},
		"trusted":                 {4 * ms, synced(ms), trusted, [4]delayAndBound{{4 * ms, 6 * ms}, {4 * ms, 6 * ms}, {4 * ms, none}, {4 * ms, none}}},
		"disciplined":             {4 * ms, disciplined, Told(disciplined), [4]delayAndBound{{4 * ms, 6 * ms}, {4 * ms, 6 * ms}, {4 * ms, none}, {4 * ms, none}}},
		"disciplined, impossible": {-3 * ms, disciplined, Told(disciplined), [4]delayAndBound{withheld, withheld, withheld, withheld}},
		"trusted, impossible":     {-3 * ms, trusted, trusted, [4]delayAndBound{{-3 * ms, 13 * ms}, withheld, withheld, withheld}},
	} {
		for i, policy := range []Policy{FPM, SFLQuery, SFLBatch, Marking} {
			delay, bound := policy.OneWay(&Passage{Raw: c.raw, Longest: 10 * ms, Sender: c.sender, Receiver: c.receiver})
			if delay != figure(c.want[i][0]) || bound != figure(c.want[i][1]) {
				t.Errorf("%s, policy %d: got %v within %v, want %v", name, i, delay, bound, c.want[i])
			}
		}
	}
}

func TestASeriesBeginsAnewAfterAStep(t *testing.T) {
	var s Series
	for i, c := range []struct {
		raw        time.Duration
		steps      uint32
		afterAMiss bool
		ipdv, pdv  time.Duration
	}{
		{raw: 5 * ms, ipdv: none, pdv: 0},
		{raw: 3 * ms, ipdv: -2 * ms, pdv: 0},
		{raw: 7 * ms, afterAMiss: true, ipdv: none, pdv: 4 * ms},
		// The round trip, a second's drift and the slack allow a change of 12 ms.
		{raw: 19 * ms, ipdv: 12 * ms, pdv: 16 * ms},
		{raw: 31*ms + 1, ipdv: none, pdv: none},
		{raw: 90 * ms, ipdv: none, pdv: 0},
		{raw: 90 * ms, steps: 1, ipdv: none, pdv: none},
	} {
		if c.afterAMiss {
			s.Miss()
		}
		got, stepped := s.Add(&Sample{Raw: c.raw, Longest: 10 * ms, Began: time.Unix(int64(i), 0), ReceiverSteps: c.steps}, FPM)
		if got != (Figures{figure(c.ipdv), figure(c.pdv)}) || stepped != (c.pdv == none) {
			t.Errorf("sample %d gives %+v, stepped %t", i, got, stepped)
		}
	}
	next := Sample{Raw: 90 * ms, ReceiverSteps: 2}
	if _, stepped := s.Add(&next, SFLQuery); !stepped {
		t.Error("FPM missed a step that followed another")
	}
	next.ReceiverSteps++
	if _, stepped := s.Add(&next, SFLQuery); stepped {
		t.Error("SFL remembered a sample that it dropped")
	}
}
