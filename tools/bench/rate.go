package main

import (
	"context"
	"errors"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

const (
	settledRate = "Mbit/s through the bottleneck"
	settledLoss = "loss at the bottleneck, %"
	liftedRate  = "Mbit/s 10 s after it lifts"

	bottleneckQueue = 125000 // bytes: 50 ms
)

var rateBenchmark = benchmark{
	name:   "rate",
	about:  "the adviser driving a TBF, with 40 Mbit/s offered to a bottleneck of 20",
	trials: []trial{measureAdvice},
	figures: []figure{
		{name: settledRate, target: atLeast(16)},
		{name: settledLoss, target: atMost(1)},
		{name: liftedRate, target: atLeast(24)},
	},
}

func measureAdvice(ctx context.Context, got samples) error {
	return onPath(ctx, lab.Routed, responder, func(path *lab.Path) error {
		bottleneck := path.B.Ports[0].Peer
		if err := errors.Join(path.Cable.A.Limit(100e6, 90000), bottleneck.Limit(20e6, bottleneckQueue)); err != nil {
			return err
		}
		to := path.B.AddrPort(lab.IPv4, 9000)
		application, err := path.B.ListenUDP(to)
		if err != nil {
			return err
		}
		defer application.Close()
		p, err := startInitiator(ctx, path, "--dport", "9000", "-i", "200ms", "-d", "26s",
			"--min-rate", "2mbit", "--max-rate", "60mbit", "--shaper", "eth0")
		if err != nil {
			return err
		}
		ended := make(chan error, 2)
		go func() { _, err := p.finish(); ended <- err }()
		go func() {
			_, err := path.A.SendUDP(ctx, lab.UDPFlow{To: to, Size: 1400, Rate: 3500, Packets: 26 * 3500})
			ended <- err
		}()
		return errors.Join(watchBottleneck(bottleneck, got), <-ended, <-ended)
	})
}

func watchBottleneck(port *lab.Port, got samples) error {
	var errs []error
	watch := func(wait, window time.Duration) (mbits, lossRatio float64) {
		time.Sleep(wait)
		before, err1 := port.Queue()
		time.Sleep(window)
		after, err2 := port.Queue()
		errs = append(errs, err1, err2)
		bits, lossRatio := after.Since(before)
		return bits / window.Seconds() / 1e6, lossRatio
	}
	rate, loss := watch(4*time.Second, 10*time.Second)
	got.record(settledRate, rate)
	got.record(settledLoss, 100*loss)
	errs = append(errs, port.Limit(1e9, bottleneckQueue))
	rate, _ = watch(10*time.Second, time.Second)
	got.record(liftedRate, rate)
	return errors.Join(errs...)
}
