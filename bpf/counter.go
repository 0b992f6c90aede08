package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
	"golang.org/x/sys/unix"
)

// counter reads one point, whose tally the kernel copies at each FM packet.
type counter struct {
	meter    *Meter
	interest interest
	selector flowKey
	fm       countFmIdentity
	closed   bool
	tally    countTally // read's buffer

	// The rest is as of the latest Cut.
	packets, placeInLog        uint64
	fms, opaque, opaqueTunnels uint32
	// gap is the cause of one that the Cut found, which may have lasted past its FM.
	gap counters.Obstacle
	// late says that the latest Cut read the counts live, perhaps after the next FM too.
	late bool
}

// watch puts the programs on the flow's way, and on that of its FM packets.
func (c *counter) watch(p counters.Point) (err error) {
	toPeer := counters.Flow{Src: counters.Host(netip.IPv6Loopback()), Dst: counters.Host(p.Peer.Addr().WithZone(""))}
	_, _ = c.meter.links.watch(interest{flow: toPeer}) // without the FMs, a Cut reads the counts live
	c.placeInLog, err = c.meter.links.watch(c.interest)
	return err
}

func fmIdentity(p counters.Point) countFmIdentity {
	id := countFmIdentity{
		PeerPort: p.Peer.Port(), LocalPort: p.LocalPort, FlowId: p.FlowID,
		Version: ipVersion(p.Peer.Addr()), Side: uint8(p.Side),
	}
	id.Peer.Words = addressOf(p.Peer.Addr())
	return id
}

func (c *counter) open(p counters.Point) error {
	m := c.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return os.ErrClosed
	}
	selects, key := lower(p.Flow, 0)
	c.selector = key
	err := m.lanes[p.Side].join(p, selects, m.count.SideLanes, func(lane int) (repeat bool, err error) {
		c.selector.Lane = uint16(int(p.Side)*maxLanes + lane)
		err = m.count.Tallies.Update(&c.selector, &c.tally, ebpf.UpdateNoExist)
		return errors.Is(err, ebpf.ErrKeyExist), err
	})
	if errors.Is(err, unix.E2BIG) {
		return fmt.Errorf("%w: %d flow ends", counters.ErrLimit, m.count.Tallies.MaxEntries())
	}
	if err != nil {
		return err
	}
	c.fm = fmIdentity(p)
	err = m.count.Fms.Update(&c.fm, &c.selector, ebpf.UpdateNoExist)
	if err == nil {
		return nil
	}
	if errors.Is(err, ebpf.ErrKeyExist) {
		err = fmt.Errorf("FlowId %d with %s is in use", p.FlowID, p.Peer)
	}
	return errors.Join(err, c.deleteTally())
}

// read takes one system call, which holds the tally's lock.
func (c *counter) read() error {
	m := c.meter
	m.mu.RLock()
	defer m.mu.RUnlock()
	if c.closed || m.closed {
		return os.ErrClosed
	}
	// Unsafe pointers spare the library's reflection, which allocates.
	if err := m.count.Tallies.LookupWithFlags(unsafe.Pointer(&c.selector), unsafe.Pointer(&c.tally), ebpf.LookupLock); err != nil {
		return fmt.Errorf("read eBPF counters: %w", err)
	}
	return nil
}

// Cut implements counters.Counter.
func (c *counter) Cut() (r counters.Reading, err error) {
	if err := c.read(); err != nil {
		return r, err
	}
	totals := &c.tally.AtFm
	if c.tally.Fms != c.fms+1 {
		totals = &c.tally.Live
		if totals.Packets != c.packets || c.late {
			r.Boundary = counters.MissedFM
		}
	}
	c.late = r.Boundary == counters.MissedFM
	r.Counts = counters.Counts{Packets: totals.Packets, Bytes: totals.Bytes, PayloadBytes: totals.PayloadBytes}
	r.SizeClass = sizeClass(totals.SizeClassBytes)
	r.Detail = counters.Detail{WirePackets: true, EmptyPackets: totals.EmptyPackets}
	if c.interest.flow.ByDSCP {
		r.CountsOtherClasses, r.OtherClasses = true, totals.OtherClasses
	}
	if totals.OpaqueAggregates != c.opaque {
		r.Caveats |= counters.Aggregates
	}
	if totals.OpaqueTunnels != c.opaqueTunnels {
		r.Caveats |= counters.Tunnel
	}
	if c.tally.Fms == c.fms {
		c.meter.links.suspect()
	}
	c.addSight(&r)
	c.packets, c.fms, c.opaque, c.opaqueTunnels = totals.Packets, c.tally.Fms, totals.OpaqueAggregates, totals.OpaqueTunnels
	return r, nil
}

func (c *counter) addSight(r *counters.Reading) {
	sight, earlier := c.meter.links.sight(c.interest, &c.placeInLog), c.gap
	c.gap = 0
	if sight.Blind {
		c.gap = sight.Obstacle
	} else if earlier != 0 {
		sight.Obstacle, sight.Blind = earlier, true
	}
	r.Caveats |= sight.Caveats()
	r.Place, r.Obstacle = sight.Place, sight.Obstacle
}

// Peek implements counters.Counter.
func (c *counter) Peek() (counters.Counts, error) {
	if err := c.read(); err != nil {
		return counters.Counts{}, err
	}
	live := &c.tally.Live
	return counters.Counts{Packets: live.Packets, Bytes: live.Bytes, PayloadBytes: live.PayloadBytes}, nil
}

// Close implements counters.Counter.
func (c *counter) Close() error {
	m := c.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	if c.closed || m.closed {
		return nil
	}
	c.closed = true
	if err := errors.Join(m.count.Fms.Delete(&c.fm), c.deleteTally()); err != nil {
		return fmt.Errorf("remove eBPF counters: %w", err)
	}
	return nil
}

func (c *counter) deleteTally() error {
	m, side := c.meter, c.interest.side
	err := m.count.Tallies.Delete(&c.selector)
	return errors.Join(err, m.lanes[side].leave(side, m.count.SideLanes, int(c.selector.Lane)%maxLanes))
}
