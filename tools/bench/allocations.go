package main

import (
	"context"
	"errors"
	"net/netip"
	"runtime"
	"slices"
	"strings"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/nft"
	"github.com/flowpm/flowpm/report"
)

const (
	ownAllocations     = ": ours an exchange"
	libraryAllocations = ": x/net's an exchange"

	warmExchanges, profiledExchanges = 50, 100
)

var allocationsBenchmark = func() benchmark {
	b := benchmark{name: "allocations", about: "heap allocations at both ends of an exchange, with real sockets and nftables"}
	add := func(name string, keys ...fpm.Key) {
		b.trials = append(b.trials, profileExchanges(name, keys))
		b.figures = append(b.figures, figure{name: name + ownAllocations, target: atMost(0)}, figure{name: name + libraryAllocations})
	}
	add("plain")
	add("keyed", fpm.Key{ID: "bench", Secret: []byte("0123456789abcdef")})
	return b
}()

func profileExchanges(name string, keys []fpm.Key) trial {
	return func(ctx context.Context, got samples) error {
		ring, err := fpm.NewKeyring(keys...)
		if err != nil {
			return err
		}
		path, err := lab.NewPath(lab.Direct)
		if err != nil {
			return err
		}
		defer path.Close()
		defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
		runtime.MemProfileRate = 1
		var ours, library float64
		exchanges := 0
		return path.A.Do(func() error {
			return exchangeOnLoopback(ctx, ring, func(report.Interval) {
				exchanges++
				switch exchanges {
				case warmExchanges:
					ours, library = allocationsSoFar()
				case warmExchanges + profiledExchanges:
					oursNow, libraryNow := allocationsSoFar()
					got.record(name+ownAllocations, (oursNow-ours)/profiledExchanges)
					got.record(name+libraryAllocations, (libraryNow-library)/profiledExchanges)
				}
			})
		})
	}
}

// exchangeOnLoopback runs both ends in the calling thread's namespace.
func exchangeOnLoopback(ctx context.Context, keys *fpm.Keyring, emit func(report.Interval)) error {
	meter, err := nft.Open()
	if err != nil {
		return err
	}
	defer meter.Close()
	initiator, err := fpm.NewInitiator(fpm.InitiatorConfig{Meter: meter, Keys: keys})
	if err != nil {
		return err
	}
	defer initiator.Close()
	responder, err := fpm.Listen(fpm.ResponderConfig{Listen: netip.MustParseAddrPort("127.0.0.1:0"), Meter: meter, Keys: keys})
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(ctx)
	served := make(chan error)
	go func() { served <- responder.Serve(serving) }()
	err = initiator.Measure(ctx, fpm.Measurement{
		Responder: responder.Addr(), Flow: counters.Flow{Proto: counters.UDP, DstPort: 9000},
		Schedule: fpm.Schedule{Interval: fpm.MinInterval}, Count: 2*warmExchanges + profiledExchanges,
	}, emit)
	stop()
	return errors.Join(err, <-served)
}

// allocationsSoFar counts those made under package fpm, by whether x/net was on the way.
func allocationsSoFar() (ours, library float64) {
	runtime.GC() // publishes the profile
	n, _ := runtime.MemProfile(nil, true)
	records := make([]runtime.MemProfileRecord, 2*n)
	n, _ = runtime.MemProfile(records, true)
	for _, r := range records[:min(n, len(records))] {
		switch caller := innermostCaller(r.Stack()); {
		case strings.HasPrefix(caller, libraryPrefix):
			library += float64(r.AllocObjects)
		case strings.HasPrefix(caller, fpmPrefix):
			ours += float64(r.AllocObjects)
		}
	}
	return ours, library
}

const libraryPrefix, fpmPrefix = "golang.org/x/net/", "github.com/flowpm/flowpm/fpm."

// callers settle whose an allocation is. Those of runtime and sync fill Go's
// own caches, which the collection that publishes the profile empties.
var callers = []string{libraryPrefix, fpmPrefix, "main.", "runtime.acquireSudog", "runtime.buildTypeAssertCache", "sync.(*Pool).pin", "sync.(*poolChain)."}

// innermostCaller returns the first function that is among callers.
func innermostCaller(stack []uintptr) string {
	for frames := runtime.CallersFrames(stack); ; {
		frame, more := frames.Next()
		if !more || slices.ContainsFunc(callers, func(prefix string) bool { return strings.HasPrefix(frame.Function, prefix) }) {
			return frame.Function
		}
	}
}
