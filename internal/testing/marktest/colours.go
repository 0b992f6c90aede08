package marktest

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
	"golang.org/x/sync/errgroup"
)

const ethernetBytes = 14

func blocks(r *Rig) {
	for _, tap := range r.Bits() {
		r.sendBlocks(tap)
	}
}

func (r *Rig) sendBlocks(tap mark.Tap) {
	flow := r.Add(tap)
	var sent [2]int
	for block := range 4 {
		c := mark.Colour(block % 2)
		r.Flip(c)
		r.Send(block+1, 200)
		sent[c] += block + 1
		flow.Want(0, r.Datagrams(sent[0], 200))
		flow.Want(1, r.Datagrams(sent[1], 200))
	}
	flow.Remove()
}

// wireHeader is the parts of an IP header that may carry marks.
type wireHeader struct {
	class uint8
	flag  bool
}

func (h wireHeader) with(bit mark.Bit) wireHeader {
	return wireHeader{h.class | bit.DSCPMask()<<2, h.flag || bit == mark.IPv4Flag}
}

// capture returns a function that takes the packets that have crossed the link.
func (r *Rig) capture() func() []lab.Passage {
	var mu sync.Mutex
	var seen []lab.Passage
	labtest.Check(r, r.Path.Link.Drain())
	r.Path.Link.Forward.Observe(func(p lab.Passage) {
		if p.Class != lab.Business {
			return
		}
		p.Frame, p.Payload = slices.Clone(p.Frame), nil
		mu.Lock()
		defer mu.Unlock()
		seen = append(seen, p)
	})
	return func() (taken []lab.Passage) {
		labtest.Check(r, r.Path.Link.Drain())
		mu.Lock()
		defer mu.Unlock()
		taken, seen = seen, nil
		return taken
	}
}

// watch is capture for the headers alone.
func (r *Rig) watch() func() []wireHeader {
	take := r.capture()
	return func() (headers []wireHeader) {
		for _, p := range take() {
			ip := p.Frame[ethernetBytes:]
			h := wireHeader{ip[1], ip[6]&0x80 != 0}
			if r.Family == lab.IPv6 {
				h = wireHeader{class: uint8(binary.BigEndian.Uint16(ip) >> 4)}
			}
			headers = append(headers, h)
		}
		return headers
	}
}

// onTheWire has the receiver's kernel verify every checksum.
func onTheWire(r *Rig) {
	labtest.Check(r, r.Path.Link.A.SetOffloads(false, lab.TxChecksums))
	take, plain := r.watch(), wireHeader{class: ownClass}
	for _, tap := range r.Bits() {
		flow := r.Add(tap)
		for c, coloured := range []wireHeader{plain, plain.with(tap.LossBit)} {
			r.Flip(mark.Colour(c))
			r.Send(3, 100)
			if got, want := take(), []wireHeader{coloured.with(tap.DelayBit), coloured, coloured}; !slices.Equal(got, want) {
				r.Errorf("%s and %s, colour %d: the link saw %v, want %v", tap.LossBit, tap.DelayBit, c, got, want)
			}
		}
		flow.Remove()
	}
	r.Add(r.Tap)
	labtest.Check(r, r.agents[0].Close())
	r.Send(1, 100)
	if got := take(); !slices.Equal(got, []wireHeader{plain}) {
		r.Errorf("after Close the link saw %v", got)
	}
}

// underLoad calls change again and again while a new flow is busy. It returns how many
// datagrams of 100 bytes were sent.
func (r *Rig) underLoad(change func()) (_ *Flow, sent int) {
	const senders, each = 2, 3000
	r.Tap.Selector.DstPort++
	to := r.Path.Sink.AddrPort(r.Family, r.Tap.Selector.DstPort)
	sink, err := r.Path.Sink.SinkUDP(to)
	labtest.Check(r, err)
	r.Send(1, 100) // finds the neighbours
	flow := r.Add(r.Tap)
	var sending errgroup.Group
	for range senders {
		sending.Go(func() error {
			_, err := r.Path.Source.SendUDP(context.Background(), lab.UDPFlow{To: to, Packets: each, Rate: 30000})
			return err
		})
	}
	done := make(chan error, 1)
	go func() { done <- sending.Wait() }()
	for len(done) == 0 {
		change()
		time.Sleep(time.Millisecond)
	}
	labtest.Check(r, <-done)
	_, err = sink.Wait(senders * each)
	labtest.Check(r, err)
	return flow, senders * each
}

// flipUnderLoad wants each packet counted upstream under the colour that it bears.
func flipUnderLoad(r *Rig) {
	var c mark.Colour
	flow, sent := r.underLoad(func() {
		c = 1 - c
		r.Flip(c)
	})
	zeros := int(flow.Read(0)[0].Packets)
	flow.Want(0, r.Datagrams(zeros, 100))
	flow.Want(1, r.Datagrams(sent-zeros, 100))
}

func timestamps(r *Rig) {
	first := r.Tap
	first.Delay, first.DelayBit = mark.FirstPacket, 0
	for _, tap := range append(r.Bits(), first) {
		flow := r.Add(tap)
		for block := range 4 {
			c := mark.Colour(block % 2)
			r.rearm(c)
			flow.wantUntimed(c)
			r.Flip(c)
			earliest := time.Now()
			r.Send(1, 100)
			latest := time.Now()
			r.Send(2, 100)
			r.rearm(1 - c)
			for i, got := range flow.Read(c) {
				if got.Timestamp.Before(earliest) || got.Timestamp.After(latest) {
					r.Fatalf("%s, block %d, agent %d: timed at %v, want %v to %v", tap.Delay, block, i, got.Timestamp, earliest, latest)
				}
				earliest = got.Timestamp
			}
		}
		flow.Remove()
	}
	first.Delay = mark.NoDelay
	flow := r.Add(first)
	flow.Want(1, r.Send(1, 100))
	flow.wantUntimed(1)
}

func (f *Flow) wantUntimed(c mark.Colour) {
	f.rig.Helper()
	for i, got := range f.Read(c) {
		if !got.Timestamp.IsZero() {
			f.rig.Fatalf("agent %d, colour %d: a timestamp where none is due: %+v", i, c, got)
		}
	}
}

// lostFlag wants no other packet timed in place of the flagged one.
func lostFlag(r *Rig) {
	r.Send(1, 100) // finds the neighbours
	flow, lane := r.Add(r.Tap), r.Path.Link.Forward
	lane.Set(lab.Faults{Dark: true}, lab.Business)
	r.write(100)
	labtest.Check(r, lane.Drain())
	lane.Set(lab.Faults{}, lab.Business)
	r.Send(2, 100)
	got := flow.Read(0)
	if got[0].Packets != 3 || got[0].Timestamp.IsZero() || got[1].Packets != 2 || !got[1].Timestamp.IsZero() {
		r.Errorf("upstream %+v, downstream %+v", got[0], got[1])
	}
}

func premarked(r *Rig) {
	flow := r.Add(r.Tap)
	r.Send(1, 100) // takes the delay flag
	var before uint64
	for _, bit := range []mark.Bit{r.Tap.LossBit, r.Tap.DelayBit} {
		r.setClass(int(wireHeader{class: ownClass}.with(bit).class))
		r.Send(1, 100)
		got := flow.Read(1)
		if got[0].Premarked <= before || got[1].Counts != (counters.Counts{}) {
			r.Errorf("with %s set: upstream %+v, downstream %+v", bit, got[0], got[1])
		}
		before = got[0].Premarked
	}
}
