package main

import (
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/counters"
)

var meterBenchmark = func() benchmark {
	b := benchmark{name: "meter", about: "what the in-process meter costs a data path, with flows taking turns"}
	add := func(name string, flows int, source string, byBearer bool, want *target) {
		b.trials = append(b.trials, timeMeter(name, flows, source, byBearer))
		b.figures = append(b.figures, figure{name: name, target: want})
	}
	add("ns a packet by Bearer, 1 flow", 1, "192.0.2.1", true, atMost(20))
	add("ns a packet by Bearer, 1,000 flows", 1000, "192.0.2.1", true, atMost(20))
	add("ns a packet by header, 1 flow", 1, "192.0.2.1", false, nil)
	add("ns a packet by header, 1,000 flows", 1000, "192.0.2.1", false, nil)
	add("ns a packet by header, 1,000 IPv6 flows", 1000, "2001:db8::1", false, nil)
	return b
}()

func timeMeter(name string, flows int, source string, byBearer bool) trial {
	const total = 2_000_000
	src := netip.MustParseAddr(source)
	dst := src.Next()
	return func(_ context.Context, got samples) (err error) {
		meter, packets := new(counters.InProcess), make([]counters.Packet, flows)
		bearers := make([]*counters.Bearer, flows)
		var last counters.Counter
		for i := range packets {
			port := uint16(10000 + i)
			packets[i] = counters.Packet{Src: src, Dst: dst, Proto: counters.UDP, SrcPort: 5000, DstPort: port, Bytes: 128, PayloadBytes: 100}
			bearers[i] = meter.Bearer(counters.Sending, packets[i])
			flow := counters.Flow{Src: counters.Host(src), Dst: counters.Host(dst), Proto: counters.UDP, DstPort: port}
			last, err = meter.Open(counters.Point{Flow: flow, ResponderPort: 8642})
			if err != nil {
				return err
			}
		}
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		start := threadTime()
		for range total / flows {
			for i := range packets {
				if byBearer {
					bearers[i].Count(128, 100)
				} else {
					meter.Sent(&packets[i])
				}
			}
		}
		got.record(name, float64(threadTime()-start)/total)
		if counts, _ := last.Peek(); counts.Packets != uint64(total/flows) {
			return fmt.Errorf("the meter counted %d of a flow's %d packets", counts.Packets, total/flows)
		}
		return nil
	}
}

// threadTime is the processor time that this thread has used.
func threadTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // fails only for an unknown clock
	return time.Duration(t.Nano())
}
