package fpm

import (
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/sockets"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/flowpm/flowpm/internal/exchange/udp"
)

// router is an Initiator's host, which also chooses source addresses. Tests simulate it.
type router interface {
	host
	// source returns the address from which the host sends a flow to a Responder: the flow's
	// own if the host has that, and else the one that the kernel gives an application.
	source(flow counters.Flow, responder netip.AddrPort) (netip.Addr, error)
	// parts reports whether the host's rules send a flow of its own to another next hop than
	// the FPM packets that take a path.
	parts(flow counters.Flow, via path) bool
	// edition changes when the answers of source and parts may have. It is quick.
	edition() topology.Edition
	// programSockets returns nil until they have been read.
	programSockets() *sockets.Table
	close()
}

// kernelRouter keeps to the namespace of the first call of source, as the Initiator's sockets do.
type kernelRouter struct {
	*system
	log     *slog.Logger
	opening sync.Once
	// sources is nil if the kernel's routes cannot be followed.
	sources atomic.Pointer[topology.Sources]
	watch   *sockets.Watch
}

func newKernelRouter(s *system, log *slog.Logger) *kernelRouter {
	r := &kernelRouter{system: s, log: log}
	r.watch = sockets.NewWatch(func() (found []sockets.Socket) {
		_ = r.within(func() error { found = sockets.Read(); return nil }) // on failure no socket is known
		return found
	})
	return r
}

func (r *kernelRouter) open() {
	sources, err := topology.OpenSources()
	if err != nil && r.log != nil {
		r.log.Warn("a change of this host's source address will not be followed", "error", err)
	}
	r.sources.Store(sources)
}

func (r *kernelRouter) within(f func() error) error {
	if sources := r.sources.Load(); sources != nil {
		return sources.Within(f)
	}
	return f()
}

func (r *kernelRouter) source(flow counters.Flow, responder netip.AddrPort) (source netip.Addr, err error) {
	r.opening.Do(r.open)
	from := only(flow.Src)
	if from.Is4() == responder.Addr().Is4() && !from.IsMulticast() && r.owns(from) {
		return udp.Source(from, responder, r.device)
	}
	if sources := r.sources.Load(); sources != nil && responder.Addr().Zone() == "" {
		p := fpmPacket(path{to: responder, dscp: uint8(flow.DSCP)})
		if !flow.Src.IsValid() {
			p = firstPacket(flow, responder)
		}
		if way, err := sources.For(p, r.deviceIndex()); err == nil && way.Source.IsValid() {
			return way.Source, nil
		}
	}
	// A socket also finds the routes that are only for certain sources.
	err = r.within(func() (err error) {
		source, err = udp.Source(netip.Addr{}, responder, r.device)
		return err
	})
	return source, err
}

func (r *kernelRouter) parts(flow counters.Flow, via path) bool {
	sources := r.sources.Load()
	if sources == nil || r.device != "" || only(flow.Src) != via.from {
		return false
	}
	// Only what sets an FM apart from the flow is compared, and so the addresses are the same.
	fm, first := fpmPacket(via), firstPacket(flow, via.to)
	first.Src, first.Dst = fm.Src, fm.Dst
	fmWay, noFMWay := sources.For(fm, 0)
	flowWay, noFlowWay := sources.For(first, 0)
	return noFMWay == nil && noFlowWay == nil && flowWay.PartsFrom(fmWay)
}

func fpmPacket(via path) counters.Packet {
	return counters.Packet{Src: via.from, Dst: via.to.Addr(), Proto: counters.UDP, DstPort: via.to.Port(), DSCP: counters.DSCP(via.dscp)}
}

// firstPacket stands for a flow's, before the host has given it a source.
func firstPacket(flow counters.Flow, responder netip.AddrPort) counters.Packet {
	p := fpmPacket(path{to: responder, dscp: uint8(flow.DSCP)})
	if dst := only(flow.Dst); dst.IsValid() && !dst.IsMulticast() && !dst.IsLinkLocalUnicast() {
		p.Dst = dst
	}
	if !flow.AnyProto {
		p.Proto = flow.Proto
	}
	src, dst := flow.Ports()
	p.SrcPort, p.DstPort = lowest(src), lowest(dst)
	return p
}

func lowest(ports counters.Ports) uint16 {
	if ports.IsZero() {
		return 0
	}
	return ports.Ranges()[0].First
}

// deviceIndex is zero without a device. It is not kept, as the device may be made anew.
func (r *kernelRouter) deviceIndex() (index int) {
	if r.device == "" {
		return 0
	}
	_ = r.within(func() (err error) {
		index, err = udp.DeviceIndex(r.device)
		return err
	})
	return index
}

func (r *kernelRouter) edition() topology.Edition {
	if sources := r.sources.Load(); sources != nil {
		return sources.Edition()
	}
	return 0
}

func (r *kernelRouter) programSockets() *sockets.Table { return r.watch.Recent() }

func (r *kernelRouter) close() {
	r.opening.Do(func() {})
	if sources := r.sources.Swap(nil); sources != nil {
		_ = sources.Close() // only read
	}
}
