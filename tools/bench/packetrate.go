package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flowpm/flowpm/bpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/nft"
)

const (
	slicePackets = 500
	sliceRounds  = 60

	unmeasuredRate = "unmeasured, packets a CPU-second"
	ofOneFlow      = ": of the rate with one"
	allBusy        = ": all flows in turn"
)

type kernelPlane interface {
	counters.Meter
	mark.Marker
	io.Closer
}

// packetWork is what a data plane does to a sender's packets.
type packetWork struct {
	name  string
	open  func() (kernelPlane, error)
	start func(kernelPlane, []counters.Flow) (packetTotal, error)
	least float64
}

// packetTotal is the number of packets that were counted, over all flows.
type packetTotal func() (uint64, error)

func openNFT() (kernelPlane, error) { return nft.Open() }
func openBPF() (kernelPlane, error) { return bpf.Open() }

var packetWorks = []packetWork{
	{"nft counting", openNFT, startCounting, 0.85},
	{"nft marking", openNFT, startMarking, 0.85},
	{"bpf counting", openBPF, startCounting, 0.92},
	{"bpf marking", openBPF, startMarking, 0.92},
}

var packetRateBenchmark = func() benchmark {
	b := benchmark{
		name: "packet-rate", about: "a UDP sender's packet rate with 10,000 measured flows, as a share of its rate with none",
		figures: []figure{{name: unmeasuredRate}},
	}
	for _, w := range packetWorks {
		b.trials = append(b.trials, w.measure)
		b.figures = append(b.figures, figure{name: w.name, target: atLeast(w.least)},
			figure{name: w.name + ofOneFlow, target: atLeast(0.95)}, figure{name: w.name + allBusy, target: atLeast(w.least)})
	}
	return b
}()

func (w packetWork) measure(_ context.Context, got samples) error {
	var fans []*fan
	var totals []packetTotal
	for _, flows := range []int{0, 1, fannedFlows} {
		f, err := newFan()
		if err != nil {
			return err
		}
		defer f.close()
		fans = append(fans, f)
		if flows == 0 {
			continue
		}
		var plane kernelPlane
		if err := f.A.Do(func() (err error) { plane, err = w.open(); return err }); err != nil {
			return err
		}
		defer plane.Close()
		selectors := make([]counters.Flow, flows)
		for i := range selectors {
			selectors[i] = f.selector(i)
		}
		total, err := w.start(plane, selectors)
		if err != nil {
			return err
		}
		totals = append(totals, total)
	}
	if err := w.compare(fans[0], fans[1], fans[2], got); err != nil {
		return err
	}
	for i, f := range fans[1:] {
		if counted, err := totals[i](); err != nil {
			return err
		} else if counted != f.sent {
			return fmt.Errorf("%s saw %d of %d packets", w.name, counted, f.sent)
		}
	}
	return nil
}

func (w packetWork) compare(none, one, many *fan, got samples) error {
	single, err := takeTurns((*fan).sendOnFirstFlow, none, one, many)
	if err != nil {
		return err
	}
	got.record(unmeasuredRate, slicePackets/median(single[none]))
	got.record(w.name, medianRatio(single[none], single[many]))
	got.record(w.name+ofOneFlow, medianRatio(single[one], single[many]))
	// A flow's first packet in a block is timed, which later ones are spared.
	if _, err := many.burst(fannedFlows, (*fan).sendOnNextFlow); err != nil {
		return err
	}
	spread, err := takeTurns((*fan).sendOnNextFlow, none, many)
	if err == nil {
		got.record(w.name+allBusy, medianRatio(spread[none], spread[many]))
	}
	return err
}

// takeTurns returns the CPU-seconds of each fan's slices. Those of one round lie
// within milliseconds, so that other load touches them alike.
func takeTurns(send func(*fan) error, fans ...*fan) (map[*fan][]float64, error) {
	seconds := map[*fan][]float64{}
	for range sliceRounds {
		for _, i := range rand.Perm(len(fans)) {
			took, err := fans[i].burst(slicePackets, send)
			if err != nil {
				return nil, err
			}
			seconds[fans[i]] = append(seconds[fans[i]], took.Seconds())
		}
	}
	return seconds, nil
}

func medianRatio(of, to []float64) float64 {
	ratios := make([]float64, len(of))
	for i := range ratios {
		ratios[i] = of[i] / to[i]
	}
	return median(ratios)
}

func startCounting(plane kernelPlane, flows []counters.Flow) (packetTotal, error) {
	opened := make([]counters.Counter, len(flows))
	var opening errgroup.Group
	for i, flow := range flows {
		opening.Go(func() (err error) {
			opened[i], err = plane.Open(counters.Point{
				Flow: flow, Side: counters.Sending, Peer: fannedAddr(i), LocalPort: mark.FPMPort, FlowID: 1, ResponderPort: mark.FPMPort,
			})
			return err
		})
	}
	return func() (total uint64, _ error) {
		for _, c := range opened {
			reading, err := c.Peek()
			if err != nil {
				return 0, err
			}
			total += reading.Packets
		}
		return total, nil
	}, opening.Wait()
}

// startMarking goes by a timetable, as an agent does. It shifts that to the start of a long
// block of the dearer colour, in which every packet's header changes.
func startMarking(plane kernelPlane, flows []counters.Flow) (packetTotal, error) {
	opened, err := plane.OpenGroup()
	if err != nil {
		return nil, err
	}
	group, now := opened.(mark.ClockedGroup), time.Now()
	// An agent's packet tries half of the banks on average, and one of this block's four.
	const bank = 3
	block := (now.UnixNano()/int64(mark.MaxPeriod)/mark.Banks)*mark.Banks + bank
	err = group.Follow(mark.Timetable{
		Upstream: true, Period: mark.MaxPeriod, Offset: time.Unix(0, block*int64(mark.MaxPeriod)).Sub(now), First: block, Last: block + 16,
	})
	if err != nil {
		return nil, err
	}
	taps := make([]mark.Tap, len(flows))
	for i, flow := range flows {
		taps[i] = mark.Tap{Role: mark.Upstream, Selector: flow, LossBit: mark.DSCP0, Delay: mark.SinglePacket, DelayBit: mark.DSCP1}
	}
	ids, err := group.Add(taps)
	if err != nil {
		return nil, err
	}
	return func() (total uint64, _ error) {
		defer group.Close()
		readings := make([]mark.Reading, len(ids))
		err := group.ReadBlock(block, ids, readings)
		for _, r := range readings {
			total += r.Packets
		}
		return total, err
	}, nil
}
