package main

import (
	"context"
	"errors"
	"runtime"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

const (
	ourDelay  = "flowpm's median one-way delay, µs"
	irttDelay = "irtt's median one-way delay, µs"

	probeInterval = "100ms"
	probeDuration = "3s"
)

var delayBenchmark = func() benchmark {
	b := benchmark{name: "delay", about: "what each tool adds to the one-way delay of an idle veth, on idle and on busy cores"}
	add := func(cores string, spinners int) {
		ours, irtts := cores+ourDelay, cores+irttDelay
		b.trials = append(b.trials, timeDelay(ours, spinners, measureOurDelay), timeDelay(irtts, spinners, measureIRTTDelay))
		b.figures = append(b.figures, figure{name: ours}, figure{name: irtts},
			figure{name: cores + "flowpm's over irtt's", derive: ratio(ours, irtts), target: atMost(0.1)})
	}
	add("idle: ", 0)
	add("busy: ", runtime.NumCPU())
	return b
}()

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// timeDelay measures beside so many processes that never sleep.
func timeDelay(name string, spinners int, measure func(context.Context) (time.Duration, error)) trial {
	return func(ctx context.Context, got samples) error {
		if err := spin(ctx, spinners); err != nil {
			return err
		}
		delay, err := measure(ctx)
		got.record(name, microseconds(delay))
		return err
	}
}

func measureOurDelay(ctx context.Context) (median time.Duration, err error) {
	err = onVeth(ctx, responder, func(path *lab.Path) error {
		p, err := startInitiator(ctx, path, "-i", probeInterval, "-d", probeDuration)
		if err != nil {
			return err
		}
		_, summary, err := p.records()
		if err != nil {
			return err
		}
		if delay := summary.Delay; !delay.Known || delay.Value.Min <= 0 {
			return errors.New("fpm-initiator gave no one-way delay, or an impossible one")
		}
		median = summary.Delay.Value.P50
		return nil
	})
	return median, err
}

func measureIRTTDelay(ctx context.Context) (median time.Duration, err error) {
	err = onVeth(ctx, irttServer, func(path *lab.Path) error {
		p, err := startIRTT(ctx, path, probeInterval, probeDuration)
		if err != nil {
			return err
		}
		stats, err := p.irttStats()
		median = stats.SendDelay.Median
		if err == nil && median <= 0 {
			return errors.New("irtt gave no median send delay")
		}
		return err
	})
	return median, err
}
