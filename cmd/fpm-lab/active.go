package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

const appRate = 5000 // packets a second

// activeDemo measures one UDP flow by active FPM.
func activeDemo(ctx context.Context, duration time.Duration) error {
	path, err := lab.NewPath(lab.Faulty)
	if err != nil {
		return err
	}
	defer path.Close()
	path.Link.Set(lab.Faults{Delay: goodDelay})
	held := watchFMs(path.Link.Forward)
	counting := firstBR(path.Link.Reverse)
	run, err := startEnds(path)
	if err != nil {
		return err
	}
	fmt.Fprintf(screen, "An application sends %d UDP packets a second over a link with %v of delay.\n", appRate, goodDelay)
	fmt.Fprintf(screen, "Both hosts share this machine's clock, so one-way delay can be trusted.\n\n")

	sent := make(chan error, 1)
	go func() {
		<-counting
		sent <- errors.Join(sendTraffic(ctx, path, duration), run.interrupt())
	}()
	summary, err := display(run)
	if err != nil {
		return err
	}
	if err := <-sent; err != nil {
		return err
	}
	return compare(endToEnd(summary.Loss, path.Link.Forward.Truth(lab.Business)), summary.Delay, held)
}

// firstBR is closed once both ends have their baseline.
func firstBR(lane *lab.Lane) <-chan struct{} {
	passed := make(chan struct{})
	announce := sync.OnceFunc(func() { close(passed) })
	lane.Observe(func(p lab.Passage) {
		if p.Class == lab.BR {
			announce()
		}
	})
	return passed
}

// startEnds starts the receiving application and the Responder, and returns the Initiator.
func startEnds(path *lab.Path) (*program, error) {
	if _, err := path.B.SinkUDP(path.B.AddrPort(lab.IPv4, appPort)); err != nil {
		return nil, err
	}
	far, err := start(path.B, responder, "--clock", "trusted")
	if err != nil {
		return nil, err
	}
	if err := far.await("listening"); err != nil {
		return nil, err
	}
	return start(path.A, initiator, "run", "--json", "--clock", "trusted",
		"--dport", strconv.Itoa(appPort), path.B.Addr(lab.IPv4).String())
}

// sendTraffic returns when the last packet has left the link.
func sendTraffic(ctx context.Context, path *lab.Path, duration time.Duration) error {
	defer time.AfterFunc(duration/2, func() { turnBad("the link", path.Link.Forward) }).Stop()
	// Stopping a little early keeps the last row from being a sliver of a second.
	packets := int(duration.Seconds()*appRate) - appRate/5
	_, err := path.A.SendUDP(ctx, lab.UDPFlow{
		To: path.B.AddrPort(lab.IPv4, appPort), Packets: packets, Rate: appRate, Size: appSize,
	})
	return drained(err, path.Link)
}
