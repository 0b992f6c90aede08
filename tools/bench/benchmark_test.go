package main

import (
	"context"
	"slices"
	"strings"
	"testing"
)

func TestTrialsInterleaveAndMediansMeetTargets(t *testing.T) {
	var order []string
	replay := func(name string, values ...float64) trial {
		return func(_ context.Context, got samples) error {
			order = append(order, name)
			got.record(name, values[len(got[name])])
			return nil
		}
	}
	b := benchmark{trials: []trial{replay("a", 900, 2, 1), replay("b", 8, 10, 4)}}
	got, err := b.measure(3)
	if err != nil || !slices.Equal(order, []string{"a", "b", "a", "b", "a", "b"}) {
		t.Fatalf("order %v, error %v", order, err)
	}
	for want, f := range map[string]figure{
		"a 2 (1 to 900) target <= 2: met":   {name: "a", target: atMost(2)},
		"b 8 (4 to 10) target >= 9: MISSED": {name: "b", target: atLeast(9)},
		"a/b 0.25 target <= 0.125: MISSED":  {name: "a/b", derive: ratio("a", "b"), target: atMost(0.125)},
		"unrun NaN target <= 1: MISSED":     {name: "unrun", target: atMost(1)},
	} {
		var out strings.Builder
		met := benchmark{figures: []figure{f}}.print(&out, got)
		if line := strings.Join(strings.Fields(out.String()), " "); line != want || met != strings.HasSuffix(want, "met") {
			t.Errorf("got %q, %t; want %q", line, met, want)
		}
	}
}
