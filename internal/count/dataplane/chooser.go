package dataplane

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/conntrack"
	"github.com/flowpm/flowpm/mark"
)

var (
	errIPsec   = errors.New("an IPsec policy covers the flow, and eBPF sees packets only outside IPsec")
	errInPlace = errors.New("an IPsec policy covers the flow, so each packet would count both before and after encryption: " +
		"select one protocol, or some ports")
)

// Chooser is a counters.ExtendedMeter and an sfl.DataPlane, and chooses each marked flow's
// mark.Marker. It is safe for concurrent use.
type Chooser struct {
	mode     Mode
	nft, bpf lazyPlane
	ipsec    func(counters.Flow) (Protection, error)
	host     lazyTopology
	log      *slog.Logger
	// said has the messages that have been logged, which are few.
	said sync.Map
}

// New opens nothing.
func New(mode Mode, host Host, log *slog.Logger) *Chooser {
	return &Chooser{
		mode: mode, nft: lazyPlane{open: host.OpenNFT}, bpf: lazyPlane{open: host.OpenBPF},
		ipsec: host.IPsec, host: lazyTopology{open: host.OpenTopology}, log: log,
	}
}

// CountsExtendedFlows implements counters.ExtendedMeter.
func (*Chooser) CountsExtendedFlows() {}

// Connections tells package fpm what the host's NAT does: see topology.Host.
func (c *Chooser) Connections(maxAge time.Duration) *conntrack.Table {
	if host := c.host.get(); host != nil {
		return host.Connections(maxAge)
	}
	return nil
}

// Ready opens the plane that flows get by default, so that a lack of privilege
// shows before any flow is asked for.
func (c *Chooser) Ready() error {
	plane := &c.nft
	if c.mode == BPF {
		plane = &c.bpf
	}
	_, err := plane.get()
	return err
}

// Open implements counters.Meter.
func (c *Chooser) Open(p counters.Point) (counters.Counter, error) {
	use := func(l *lazyPlane) (counters.Counter, error) {
		counter, err := l.count(p)
		if err == nil && l == &c.nft && c.mode != NFT {
			counter = &handover{Counter: counter, chooser: c, point: p}
		}
		return counter, err
	}
	return choose(c, p.Flow, needAt(p.Flow, p.Side, snapshotOf(c.host.get())), use)
}

// Marker is for mark.AgentConfig.
func (c *Chooser) Marker(f mark.Flow) (mark.Marker, error) {
	c.checkClassifiers(f)
	key, value := NeedsBPF(f)
	if key == "" || c.mode == BPF {
		return choose(c, f.Selector, needOfMarking(f, c.host.get()), (*lazyPlane).marker)
	}
	setting := fmt.Sprintf("%s = %q", key, value)
	if c.mode == NFT {
		return nil, fmt.Errorf("%s needs eBPF: set dataplane to auto or bpf: %w", setting, errors.ErrUnsupported)
	}
	marker, err := outsideIPsec(c, f.Selector, (*lazyPlane).marker)
	switch {
	case errors.Is(err, errIPsec):
		return nil, fmt.Errorf("%s needs eBPF, but %w: choose another %s, or set dataplane to bpf if the flow crosses an interface in the clear", setting, err, key)
	case err != nil:
		return nil, fmt.Errorf("%s needs eBPF: %w", setting, err)
	}
	c.once(slog.LevelInfo, "using eBPF for "+key+" "+value+", which nftables lacks")
	return marker, nil
}

// checkClassifiers warns if the host's own queues would treat the two colours differently.
func (c *Chooser) checkClassifiers(f mark.Flow) {
	bits := f.LossBit.DSCPMask() | f.DelayBit.DSCPMask()
	if f.Role != mark.Upstream || bits == 0 {
		return
	}
	if now := snapshotOf(c.host.get()); now != nil {
		if classifier := now.Classifier(f.Selector, bits); classifier != "" {
			c.once(slog.LevelWarn, classifier+" reads a bit of the DSCP that carries a mark, so marked packets may leave their class "+
				"and be delayed or dropped: mask that bit in the filter, or mark with ipv4-flag or ipv6-option", "flow", f.ID)
		}
	}
}

// choose uses a plane for a flow that either could measure.
func choose[T any](c *Chooser, flow counters.Flow, need need, use func(*lazyPlane) (T, error)) (none T, _ error) {
	if c.mode == BPF || flow.AnyProto {
		protection, _ := c.ipsec(flow) // the operator's choice stands without an answer
		switch {
		case c.mode == BPF && protection != Clear:
			c.once(slog.LevelWarn, errIPsec.Error()+", so its counts may be wrong: set dataplane to auto or nft", "flow", flow.String())
		case protection == EncryptedInPlace:
			return none, errInPlace
		}
	}
	switch {
	case c.mode == BPF:
		return use(&c.bpf)
	case c.mode == NFT || need == noNeed:
		return use(&c.nft)
	}
	result, why := outsideIPsec(c, flow, use)
	if why == nil {
		c.once(slog.LevelInfo, "using eBPF for "+string(need))
		return result, nil
	}
	result, err := use(&c.nft)
	// Any other need shows in the results, if the flow ever has it.
	if err == nil && need == forTCP {
		cause := "eBPF is not available"
		if errors.Is(why, errIPsec) {
			cause = "it is inside IPsec"
		}
		c.once(slog.LevelWarn, "using nftables for TCP as "+cause+", so loss is in payload bytes", "flow", flow.String(), "reason", why)
	}
	return result, err
}

// outsideIPsec uses eBPF, unless IPsec may hide the flow from it.
func outsideIPsec[T any](c *Chooser, flow counters.Flow, use func(*lazyPlane) (T, error)) (none T, _ error) {
	protection, err := c.ipsec(flow)
	if protection != Clear {
		return none, errIPsec
	}
	if err == nil {
		return use(&c.bpf)
	}
	if _, refusal := c.bpf.get(); refusal != nil { // it names all the privilege that is missing
		return none, refusal
	}
	return none, err
}

func (c *Chooser) once(level slog.Level, message string, args ...any) {
	if _, said := c.said.LoadOrStore(message, true); !said {
		c.log.Log(context.Background(), level, message, args...)
	}
}

// Close closes the planes that were opened.
func (c *Chooser) Close() error { return errors.Join(c.bpf.close(), c.nft.close(), c.host.close()) }
