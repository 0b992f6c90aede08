package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

const (
	appPort = 9000
	appSize = 200 // bytes of payload

	goodDelay, badDelay = 5 * time.Millisecond, 25 * time.Millisecond
	badJitter           = 3 * time.Millisecond
	badLoss             = 0.02
)

func turnBad(name string, lane *lab.Lane) {
	fmt.Fprintf(screen, "# %s turns bad: it drops %v%% of the flow, and delays by %v ± %v, which reorders\n",
		name, 100*badLoss, badDelay, badJitter)
	faults := lab.Faults{Delay: badDelay, Jitter: badJitter, Seed: uint64(time.Now().UnixNano())}
	lane.Set(faults)
	faults.DropShare = badLoss
	lane.Set(faults, lab.Business)
}

// drained takes a sender's error, of which Ctrl-C is none, and waits for its
// last packet to leave the link.
func drained(sendErr error, link *lab.Link) error {
	if errors.Is(sendErr, context.Canceled) {
		sendErr = nil
	}
	return errors.Join(sendErr, link.Drain())
}

// accounts keeps a daemon's account of a flow beside the links' own.
type accounts interface {
	// follow prints records until the traffic has ended, which sent tells.
	follow(daemon *program, sent <-chan error) error
	conclude() error
}

// audit sends the traffic once the daemons count, and compares the accounts.
func audit(ctx context.Context, b accounts, daemon *program, send func() error) error {
	if err := daemon.awaitIdle(ctx, 1); err != nil || ctx.Err() != nil {
		return err
	}
	sent := make(chan error, 1)
	go func() { sent <- send() }()
	if err := b.follow(daemon, sent); err != nil {
		return err
	}
	return b.conclude()
}
