package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

const (
	medianError = "median error per interval, packets"
	worstError  = "largest error in an interval, packets"
	totalError  = "error of the run's totals, packets"
	sendingRate = "packets sent a second"

	busyRate    = 100_000
	busyPackets = 5 * busyRate
	// A sender's core also does the far host's work, so one may fall short of the rate.
	senders = 2
)

// The path loses nothing, so any loss in an interval, of either sign, is error.
var boundaryBenchmark = benchmark{
	name:   "boundary",
	about:  "false loss on a lossless veth at 100,000 packets a second",
	trials: []trial{measureBoundaryError},
	figures: []figure{
		{name: medianError, target: atMost(1)},
		{name: worstError},
		{name: totalError, target: atMost(0)},
		{name: sendingRate, target: atLeast(0.98 * busyRate)},
	},
}

func measureBoundaryError(ctx context.Context, got samples) error {
	return onVeth(ctx, responder, func(path *lab.Path) error {
		p, err := startInitiator(ctx, path, "--dport", "9000", "-i", "100ms")
		if err != nil {
			return err
		}
		if err := p.await(`"interval"`); err != nil {
			return err
		}
		took, err := sendBusyFlow(ctx, path)
		if err != nil {
			return err
		}
		if err := p.cmd.Process.Signal(os.Interrupt); err != nil {
			return err
		}
		intervals, summary, err := p.records()
		if err != nil {
			return err
		}
		got.record(sendingRate, busyPackets/took.Seconds())
		return recordErrors(got, intervals, summary)
	})
}

// sendBusyFlow returns how long the sending took. Nothing reads the receiving
// socket, which lies past the counters: waking a reader for every packet would
// hold the sender below the rate on a small machine.
func sendBusyFlow(ctx context.Context, path *lab.Path) (time.Duration, error) {
	to := path.B.AddrPort(lab.IPv4, 9000)
	sink, err := path.B.ListenUDP(to)
	if err != nil {
		return 0, err
	}
	defer sink.Close()
	began := time.Now()
	var group errgroup.Group
	for range senders {
		group.Go(func() error {
			_, err := path.A.SendUDP(ctx, lab.UDPFlow{To: to, Packets: busyPackets / senders, Rate: busyRate / senders})
			return err
		})
	}
	err = group.Wait()
	return time.Since(began), err
}

func recordErrors(got samples, intervals []report.Interval, summary report.Summary) error {
	var errs []float64
	for _, iv := range intervals {
		if iv.SentPackets.Value > 0 {
			errs = append(errs, math.Abs(float64(iv.LostPackets.Value)))
		}
	}
	if summary.Status != report.OK || !summary.SentPackets.Known {
		return fmt.Errorf("the run's packets were not all counted: %s: %s", summary.Status, summary.Reason.Value)
	}
	got.record(medianError, median(errs))
	got.record(worstError, slices.Max(errs))
	got.record(totalError, math.Abs(float64(summary.SentPackets.Value-busyPackets))+
		math.Abs(float64(summary.ReceivedPackets.Value-busyPackets)))
	return nil
}
