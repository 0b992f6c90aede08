package e2e

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// timedFlow is a marked flow whose applications time every packet. The agents' timestamps
// lie between the applications' and the link's, so each delay has a bound on either side.
type timedFlow struct {
	lab.Marking
	rig *markRig
	to  netip.AddrPort

	mu     sync.Mutex
	blocks map[int64][]timedPacket
	// received is when the application read each packet, by the time of its sending.
	received map[int64]int64
}

// timedPacket is one that a link delivered.
type timedPacket struct {
	// sent is its payload, in Unix nanoseconds.
	sent    int64
	held    time.Duration
	flagged bool
}

func (r *markRig) timedFlow(m lab.Marking, to *lab.Host) *timedFlow {
	r.t.Helper()
	f := &timedFlow{Marking: m, rig: r, to: to.AddrPort(m.Family, m.Port), blocks: map[int64][]timedPacket{}, received: map[int64]int64{}}
	conn, err := to.ListenUDP(f.to)
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	go func() {
		payload := make([]byte, 8)
		for _, err := conn.Read(payload); err == nil; _, err = conn.Read(payload) {
			f.mu.Lock()
			f.received[int64(binary.BigEndian.Uint64(payload))] = time.Now().UnixNano()
			f.mu.Unlock()
		}
	}()
	return f
}

// sendFrom sends so many packets a second until the test ends.
func (f *timedFlow) sendFrom(h *lab.Host, rate int) {
	conn, err := h.ListenUDP(netip.AddrPort{})
	f.rig.check(err)
	labtest.KeepSending(f.rig.t, func(ctx context.Context) error {
		defer conn.Close()
		for n := 0; n < math.MaxInt16 && ctx.Err() == nil; n++ {
			if _, err := conn.WriteToUDPAddrPort(binary.BigEndian.AppendUint64(nil, uint64(time.Now().UnixNano())), f.to); err != nil {
				return err
			}
			time.Sleep(time.Second / time.Duration(rate))
		}
		return nil
	})
}

// enter takes what a lane observes.
func (f *timedFlow) enter(p lab.Passage) {
	if p.Class != lab.Business || p.Dst != f.to || p.Dropped() {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	n := f.PeriodOf(p)
	f.blocks[n] = append(f.blocks[n], timedPacket{int64(binary.BigEndian.Uint64(p.Payload)), p.Out.Sub(p.In), f.Flagged(&p.Packet)})
}

// timedIn returns the packets of a block that the flow's delay method times.
func (f *timedFlow) timedIn(period int64) []timedPacket {
	f.mu.Lock()
	defer f.mu.Unlock()
	block := slices.Clone(f.blocks[period])
	switch f.Delay {
	case "single":
		return slices.DeleteFunc(block, func(p timedPacket) bool { return !p.flagged })
	case "first":
		return block[:min(1, len(block))]
	}
	return block
}

// delayIn bounds the delay of a block.
func (f *timedFlow) delayIn(period int64) span {
	f.rig.t.Helper()
	packets := f.timedIn(period)
	if len(packets) == 0 || f.Delay == "single" && len(packets) > 1 {
		f.rig.t.Fatalf("flow %d has a delay in period %d, of which the link delivered %d timed packets", f.Port, period, len(packets))
	}
	var delays []span
	for _, p := range packets {
		var received int64
		labtest.Eventually(f.rig.t, "the application to read a packet", func() bool {
			f.mu.Lock()
			defer f.mu.Unlock()
			received = f.received[p.sent]
			return received != 0
		})
		delays = append(delays, span{float64(p.held) - clockSlack, float64(received-p.sent) + clockSlack})
	}
	return fold(delays, average)
}

// wantDelays waits for n delays with bounds so narrow that half as much again would not
// fit. It demands that every delay so far, and its variation, is within its bounds.
func (f *timedFlow) wantDelays(n int) {
	t := f.rig.t
	t.Helper()
	f.rig.awaitSome(f.Marking, n, "with a narrowly bounded delay", func(i report.Interval) bool {
		return timed(i) && f.delayIn(period(i)).width() < f.delayIn(period(i)).low/2
	})
	for _, i := range only(f.rig.results(f.Marking), timed) {
		name := fmt.Sprintf("flow %d, period %d: ", f.Port, period(i))
		wantWithin(t, name+"delay_ns", i.Delay, f.delayIn(period(i)))
		if i.IPDV.Known {
			wantWithin(t, name+"ipdv_ns", i.IPDV, f.delayIn(period(i)).minus(f.delayIn(period(i)-1)))
		}
		if i.UserTimestamps {
			t.Errorf("%sthe timestamps are not the kernel's", name)
		}
	}
}
