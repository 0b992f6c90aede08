package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"time"
)

// trialLimit ends a trial that hangs.
const trialLimit = 5 * time.Minute

// benchmark is a set of trials, and the figures that they yield.
type benchmark struct {
	name, about string
	// The trials take turns, so that a change in the machine's mood touches all.
	trials  []trial
	figures []figure
}

// trial measures once, and records a value for each of its figures.
type trial func(context.Context, samples) error

// samples holds the repeats of each figure, by its name.
type samples map[string][]float64

func (s samples) record(name string, value float64) { s[name] = append(s[name], value) }

// figure is one printed line: the median of its samples, unless it is derived.
type figure struct {
	name   string
	derive func(samples) float64
	target *target
}

type target struct {
	text string
	met  func(float64) bool
}

func atMost(limit float64) *target {
	return &target{"<= " + number(limit), func(v float64) bool { return v <= limit }}
}

func atLeast(limit float64) *target {
	return &target{">= " + number(limit), func(v float64) bool { return v >= limit }}
}

func ratio(of, to string) func(samples) float64 {
	return func(s samples) float64 { return median(s[of]) / median(s[to]) }
}

// median is NaN for no values, which meets no target.
func median(values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (b benchmark) measure(repeats int) (samples, error) {
	got := samples{}
	for range repeats {
		for _, try := range b.trials {
			ctx, cancel := context.WithTimeout(context.Background(), trialLimit)
			err := try(ctx, got)
			cancel()
			if err != nil {
				return nil, err
			}
		}
	}
	return got, nil
}

// print reports whether every target was met.
func (b benchmark) print(w io.Writer, got samples) bool {
	allMet := true
	for _, f := range b.figures {
		value, spread, verdict := median(got[f.name]), "", ""
		if f.derive != nil {
			value = f.derive(got)
		} else if all := got[f.name]; len(all) > 0 {
			spread = fmt.Sprintf("(%s to %s)", number(slices.Min(all)), number(slices.Max(all)))
		}
		if f.target != nil {
			verdict = "target " + f.target.text + ": met"
			if !f.target.met(value) {
				verdict, allMet = "target "+f.target.text+": MISSED", false
			}
		}
		fmt.Fprintf(w, "  %-42s %8s %-20s %s\n", f.name, number(value), spread, verdict)
	}
	return allMet
}

func number(v float64) string {
	if math.Abs(v) >= 100 {
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	return strconv.FormatFloat(v, 'g', 3, 64)
}
