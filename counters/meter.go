package counters

import (
	"errors"
	"net/netip"
)

// Meter is a data plane that counts flows for active FPM.
type Meter interface {
	// Open starts counting at a point. Points may overlap or repeat a flow:
	// each counts every packet that it selects. Open and Counter.Close may
	// block for milliseconds, and are called from many goroutines at once so
	// that a meter can batch them.
	Open(Point) (Counter, error)
}

// ExtendedMeter is a Meter that heeds every field of a Flow. Any other is given only
// flows that are not Extended, since it would count the wrong packets.
type ExtendedMeter interface {
	Meter
	// CountsExtendedFlows does nothing. It only marks the type.
	CountsExtendedFlows()
}

// ErrLimit is wrapped by a Meter that has no room for another point.
var ErrLimit = errors.New("the data plane's limit is reached")

// Counter holds the running totals of one Point. One goroutine uses it at a time.
type Counter interface {
	// Cut returns the totals as they stood when the latest FM packet passed.
	// It is called once after each FM that is sent or received.
	Cut() (Reading, error)
	// Peek returns the totals as they stand, and leaves the next Cut alone.
	Peek() (Counts, error)
	Close() error
}

// Side says which end of the measured path a host is.
type Side uint8

// A host may originate or forward what it sends, and consume or forward what
// it receives.
const (
	Sending Side = iota
	Receiving
)

// Ends returns the flow's end that lies on this side of the path, and the other.
func (s Side) Ends(f Flow) (near, far netip.Prefix) {
	if s == Sending {
		return f.Src, f.Dst
	}
	return f.Dst, f.Src
}

// Point is a flow as one session sees it at one end of the path.
type Point struct {
	Flow Flow
	Side Side
	// Peer, LocalPort and FlowID identify the session's FM packets, which
	// travel the same way as the flow. Peer need not be of the flow's family.
	Peer      netip.AddrPort
	LocalPort uint16
	FlowID    uint16
	// ResponderPort carries FPM itself. UDP to or from it is never counted.
	ResponderPort uint16
}

// Validate says why no Meter could count the point, or returns nil.
func (p Point) Validate() error {
	switch err := p.Flow.Validate(); {
	case err != nil:
		return err
	case p.Side != Sending && p.Side != Receiving:
		return errors.New("the side is neither Sending nor Receiving")
	case !p.Peer.IsValid():
		return errors.New("the point needs its peer's address")
	}
	return nil
}
