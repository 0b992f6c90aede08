package lab

import (
	"testing"
	"time"
)

func TestRandomFaultsRepeatAndKeepTheirBounds(t *testing.T) {
	faults := Faults{DropShare: 0.3, Delay: 10 * time.Millisecond, Jitter: 3 * time.Millisecond, Seed: 7}
	first, second := newDice(faults, FM), newDice(faults, FM)
	dropped, least, most := 0, time.Hour, time.Duration(0)
	for range 10_000 {
		f := first.roll()
		switch {
		case f != second.roll():
			t.Fatal("one seed gave two sequences")
		case f.drop:
			dropped++
		default:
			least, most = min(least, f.delay), max(most, f.delay)
		}
	}
	if dropped < 2800 || dropped > 3200 {
		t.Errorf("dropped %d of 10,000, want about 3,000", dropped)
	}
	if least.Truncate(time.Millisecond) != 7*time.Millisecond || most.Truncate(time.Millisecond) != 12*time.Millisecond {
		t.Errorf("delays span %v to %v, want 7 to 13 ms", least, most)
	}
}
