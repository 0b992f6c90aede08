package sfl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/internal/exchange/udp"
	"github.com/flowpm/flowpm/report"
)

// queueLength holds several rounds of queries. One that finds no room is lost like any other.
const queueLength = 64

// backlogTime is how long a querier that was held up waits for the responses that came meanwhile.
const backlogTime = 5 * time.Millisecond

// RunIngress marks, asks and calls emit, which must not block, with each period's
// result. It returns nil once ctx ends, and leaves the traffic on its own label.
func RunIngress(ctx context.Context, config IngressConfig, host Host, emit func(report.Interval)) (err error) {
	if err := config.Validate(); err != nil {
		return err
	}
	host = host.withDefaults(config.Config)
	// Only average delay needs the times at which packets left.
	plane, timed, err := openPoint(config.Config, host, []Channel{Average}, func(p Point) (Ingress, error) {
		point := IngressPoint{Point: p, LSP: config.LSP}
		if config.Encapsulation == UDP {
			point.Tunnel = config.NextHop
		}
		return host.DataPlane.OpenIngress(point)
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, plane.Use(config.Label), plane.Close()) }()

	sender, err := gach.Dial(gach.Path{Interface: config.Interface, NextHop: config.NextHop, UDP: config.Encapsulation == UDP})
	if err != nil {
		return err
	}
	defer sender.Close()
	socket, receive, err := listenForResponses(&config)
	if err != nil {
		return err
	}
	host.Ready()

	queries, outcomes, arrivals := make(chan query, queueLength), make(chan outcome, queueLength), make(chan arrival, queueLength)
	q := &querier{
		config: config, plane: plane, timed: timed, clock: host.Clock, log: host.Logger, emit: emit,
		send: func(out query) { offer(queries, out) },
	}
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return receive(arrivals) })
	group.Go(func() error { return sendQueries(running, sender, queries, outcomes) })
	group.Go(func() error {
		defer socket.Close()
		return q.run(running, outcomes, arrivals)
	})
	err = group.Wait()
	if ctx.Err() == nil {
		return err
	}
	return nil
}

// outcome is that of sending a query.
type outcome struct {
	tag uint64
	at  gach.Stamp
	err error
}

// arrival is a bare message that may be a response.
type arrival struct {
	message []byte
	at      gach.Stamp
}

func offer[T any](queue chan<- T, item T) {
	select {
	case queue <- item:
	default:
	}
}

func (q *querier) run(ctx context.Context, outcomes <-chan outcome, arrivals <-chan arrival) error {
	q.start(time.Now())
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		wake := q.advance(time.Now())
		if q.err != nil {
			return q.err
		}
		timer.Reset(time.Until(wake))
		q.await(ctx, timer.C, outcomes, arrivals)
		// Catching up closes batches, whose answers may be waiting in the socket.
		if time.Since(wake) > q.config.ticks(lossRetryTicks) {
			timer.Reset(backlogTime)
			for more := true; more; {
				more = q.await(ctx, timer.C, outcomes, arrivals)
			}
		}
		if ctx.Err() != nil {
			return nil
		}
	}
}

// await takes one outcome or arrival. It reports false if the wait ended first.
func (q *querier) await(ctx context.Context, timeout <-chan time.Time, outcomes <-chan outcome, arrivals <-chan arrival) bool {
	select {
	case <-ctx.Done():
		return false
	case <-timeout:
		return false
	case o := <-outcomes:
		q.sent(o.tag, o.at, o.err)
	case a := <-arrivals:
		q.receive(a.message, a.at, time.Now())
	}
	return true
}

// sendQueries runs apart from the querier, since a send may wait for the next hop.
func sendQueries(ctx context.Context, sender *gach.Sender, queries <-chan query, outcomes chan<- outcome) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case out := <-queries:
			at, err := sender.Send(out.packet)
			offer(outcomes, outcome{out.tag, at, err})
		}
	}
}

// listenForResponses returns a socket, and a function that reads it until it is
// closed. It fills in the port of config.ReturnTo.
func listenForResponses(config *IngressConfig) (io.Closer, func(chan<- arrival) error, error) {
	if !config.ReturnTo.Addr().IsValid() {
		listener, err := gach.Listen(config.Interface)
		return listener, func(arrivals chan<- arrival) error {
			for {
				in, err := listener.Receive()
				if err != nil {
					return err
				}
				offer(arrivals, arrival{slices.Clone(in.Message), in.Stamp})
			}
		}, err
	}
	conn, err := udp.Listen(config.ReturnTo, "")
	if err != nil {
		return nil, nil, fmt.Errorf("return_to must be an address of this host, with a free port if any: %w", err)
	}
	config.ReturnTo = conn.Addr()
	return conn, func(arrivals chan<- arrival) error {
		for {
			datagrams, err := conn.Receive()
			if err != nil {
				return err
			}
			for _, d := range datagrams {
				offer(arrivals, arrival{slices.Clone(d.Payload), gach.Stamp{At: d.At, Kernel: d.Stamped}})
			}
		}
	}, nil
}
