package hosts

import (
	"cmp"
	"fmt"
	"testing"

	_ "github.com/flowpm/flowpm/internal/count/dataplane/kernel" // likewise
	_ "github.com/flowpm/flowpm/internal/program/cli"            // so that a change to the product voids cached results
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/sites"
	"github.com/flowpm/flowpm/report"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// traffic is what the measured application sends.
type traffic string

const (
	datagrams  traffic = ""
	fragments  traffic = "fragmented UDP"
	aggregates traffic = "UDP_SEGMENT"
	stream     traffic = "TCP"
)

// selector is the way in which the user names the flow.
type selector string

const (
	byPort       selector = ""
	byRange      selector = "a port range"
	byList       selector = "a port list"
	byClientPort selector = "the client's port"
	bySrcPrefix  selector = "the client's prefix"
	byDstPrefix  selector = "the server's prefix"
	byHosts      selector = "any protocol"
	byClass      selector = "port and DSCP"
	byTunnel     selector = "the tunnel's port"
)

// plane is a value of --dataplane. With auto the flag is left out.
type plane string

const (
	auto plane = ""
	nft  plane = "nft"
	bpf  plane = "bpf"
)

func (p plane) String() string { return cmp.Or(string(p), "auto") }

// scenario is a network, a flow and a way to measure it. The client's application
// always dials, and the Initiator or the upstream agent is at the client's site.
type scenario struct {
	sites.Plan
	traffic  traffic
	selector selector
	// reverse has the server's application send.
	reverse bool
	lossy   bool
	// namesContainer gives --src the address of a masqueraded container.
	namesContainer bool
	// mixed has the client's host send to the server beside its masqueraded container.
	mixed                    bool
	marking                  bool
	clientPlane, serverPlane plane
}

func (s scenario) String() string {
	method := report.FPM
	if s.marking {
		method = report.Mark
	}
	text := fmt.Sprintf("%v; %s %s by %s", s.Plan, s.direction(), cmp.Or(s.traffic, "UDP"), cmp.Or(s.selector, "port"))
	if s.namesContainer {
		text += " and the container's address"
	}
	if s.mixed {
		text += ", mixed with the host's"
	}
	if s.lossy {
		text += ", lossy"
	}
	return fmt.Sprintf("%s; %s with %v and %v", text, method, s.clientPlane, s.serverPlane)
}

func (s scenario) direction() report.Direction {
	if s.reverse {
		return report.Reverse
	}
	return report.Forward
}

// possible reports whether the traffic can pass, and the selector names just that traffic.
func (s scenario) possible() bool {
	masqueraded := s.Client.Place == sites.Masqueraded
	switch {
	case s.namesContainer && !masqueraded, s.mixed && (!masqueraded || s.namesContainer):
		return false
	case s.mixed && s.selector == byClientPort:
		return false
	case s.selector == byTunnel && (!s.VXLAN || s.traffic != stream):
		return false
	case s.traffic == stream && (s.mixed || s.selector == byClass || s.selector == byClientPort):
		return false // The lab's TCP has no class and no fixed port.
	case s.marking && !s.markable():
		return false
	}
	return s.Possible()
}

// markable keeps to what a lab.Ledger can follow, and to one selector for both agents.
func (s scenario) markable() bool {
	return !s.reverse && s.selector == byPort && (s.traffic == datagrams || s.traffic == aggregates) &&
		!s.Service && !s.namesContainer && !s.mixed && s.Server.NAT == sites.NoNAT
}
