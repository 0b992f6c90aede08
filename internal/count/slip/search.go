package slip

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/sockets"
	"github.com/flowpm/flowpm/report"
)

// maxCandidates bounds the connections that one search compares, for each kind of slip.
const maxCandidates = 32

// search looks for the connection that is most like a flow.
type search struct {
	Asked
	// flow has both addresses. Its source is every address if none was given.
	flow      counters.Flow
	direction report.Direction
	table     *sockets.Table
	spell     Spelling
}

func newSearch(asked *Asked, direction report.Direction, table *sockets.Table, spell Spelling) *search {
	flow := asked.Flow
	if !flow.Dst.IsValid() {
		flow.Dst = counters.Host(asked.Responder.Addr().WithZone(""))
	}
	if !flow.Src.IsValid() {
		flow.Src = anywhereLike(flow.Dst)
	}
	return &search{Asked: *asked, flow: flow, direction: direction, table: table, spell: spell}
}

func anywhereLike(p netip.Prefix) netip.Prefix { return netip.PrefixFrom(p.Addr(), 0).Masked() }

// hint goes from the smallest slip to the greatest. It reports whether it saw anything.
func (s *search) hint() (text string, founded bool) {
	if c, found := s.find(s.flow); found {
		return s.describe(c) + " was seen here, and " + s.despiteMatch(c), true
	}
	anyProto, anySource, anyPorts := s.flow, s.flow, s.flow
	anyProto.AnyProto, anySource.Src = true, anywhereLike(s.flow.Dst)
	anyPorts.SrcPort, anyPorts.DstPort, anyPorts.SrcPorts, anyPorts.DstPorts = 0, 0, counters.Ports{}, counters.Ports{}
	swapped := anyProto.Reverse()
	swapped.Src, swapped.Dst = s.flow.Src, s.flow.Dst
	anything := anyPorts
	anything.AnyProto = true
	for _, like := range []counters.Flow{anyProto, swapped, anySource, anyPorts} {
		if c, found := s.find(like); found {
			return s.describe(c) + " was seen here: for that, " + s.spell.advise(s.changesFor(c)...) + s.unseenUDP(c), true
		}
	}
	if port := s.flow.DstPort; s.flow.Carries(counters.UDP) && s.table.Waits(counters.UDP, port) {
		changes := s.inbound([]setting{{"sport", strconv.Itoa(int(port))}, {"dport", ""}})
		return fmt.Sprintf("this host itself has udp port %d open: for packets that come to it, %s", port, s.spell.advise(changes...)), true
	}
	// This may be no more than the user's own login, so the usual advice comes first.
	if c, found := s.find(anything); found {
		return s.thingsToTry() + "; " + s.describe(c) + " was seen here: for that, " + s.spell.advise(s.changesFor(c)...), true
	}
	if s.flow.Proto == counters.TCP {
		return "no tcp connection to the far end was seen here: for udp, " + s.spell.advise(setting{"proto", "udp"}), false
	}
	return s.thingsToTry(), false
}

// unseenUDP is for a TCP flow that has found only a connection with other ports, which may
// be the user's own login. The flow may then be UDP, from a socket that is not connected.
func (s *search) unseenUDP(c sockets.Socket) string {
	sport, dport := s.flow.Ports()
	for _, port := range []uint16{c.Local.Port(), c.Remote.Port()} {
		if !sport.IsZero() && sport.Contains(port) || !dport.IsZero() && dport.Contains(port) {
			return ""
		}
	}
	if s.flow.Proto != counters.TCP || c.Proto != counters.TCP || sport.IsZero() && dport.IsZero() {
		return ""
	}
	return "; for udp, " + s.spell.advise(setting{"proto", "udp"})
}

// find prefers the lowest service port, so that a hint does not change with the kernel's order.
func (s *search) find(like counters.Flow) (best sockets.Socket, found bool) {
	compared := 0
	for c := range s.table.Sending(like) {
		if c.Proto == counters.UDP && (c.Remote.Port() == s.Responder.Port() || c.Local.Port() == s.Responder.Port()) {
			continue
		}
		if !found || min(c.Local.Port(), c.Remote.Port()) < min(best.Local.Port(), best.Remote.Port()) {
			best, found = c, true
		}
		compared++
		if compared == maxCandidates {
			break
		}
	}
	return best, found
}

// servedHere reports whether a connection's well-known port is at this end.
func (s *search) servedHere(c sockets.Socket) bool {
	_, dport := s.flow.Ports()
	switch local, remote := c.Local.Port(), c.Remote.Port(); {
	case !dport.IsZero() && (dport.Contains(local) || dport.Contains(remote)):
		return !dport.Contains(remote)
	case c.Proto == counters.TCP && s.table.Waits(counters.TCP, local):
		return true
	default:
		return local < remote
	}
}

// describe leaves out the port that differs with each connection.
func (s *search) describe(c sockets.Socket) string {
	switch {
	case c.Remote.Port() == 0:
		return fmt.Sprintf("%s from %s to %s", c.Proto, c.Local.Addr(), c.Remote.Addr())
	case s.servedHere(c):
		return fmt.Sprintf("a %s connection from %s to %s", c.Proto, c.Remote.Addr(), c.Local)
	}
	return fmt.Sprintf("a %s connection from %s to %s", c.Proto, c.Local.Addr(), c.Remote)
}

// changesFor lists what makes the selector take a connection.
func (s *search) changesFor(c sockets.Socket) (changes []setting) {
	if !s.flow.Carries(c.Proto) {
		changes = append(changes, setting{"proto", c.Proto.String()})
	}
	if !s.flow.Src.Contains(c.Local.Addr()) {
		changes = append(changes, setting{"src", c.Local.Addr().String()})
	}
	sport, dport := s.flow.Ports()
	if sport.Contains(c.Local.Port()) && dport.Contains(c.Remote.Port()) {
		return changes
	}
	here := s.servedHere(c)
	port := func(key string, given counters.Ports, actual uint16, isService bool) {
		switch {
		case isService && actual != 0 && (given.IsZero() || !given.Contains(actual)):
			changes = append(changes, setting{key, strconv.Itoa(int(actual))})
		case !given.Contains(actual):
			changes = append(changes, setting{key, ""})
		}
	}
	port("sport", sport, c.Local.Port(), here)
	port("dport", dport, c.Remote.Port(), !here)
	if here {
		return s.inbound(changes)
	}
	return changes
}

// inbound adds the direction of packets that come to this host, unless that is measured.
func (s *search) inbound(changes []setting) []setting {
	if s.OtherWay != nil || s.direction == report.Reverse {
		return changes
	}
	return append(changes, setting{"direction", string(report.Reverse)})
}

// despiteMatch says why a connection with the flow's protocol and ports may count nothing.
func (s *search) despiteMatch(c sockets.Socket) string {
	var ways []string
	if s.flow.ByDSCP {
		ways = append(ways, fmt.Sprintf("for its other classes, leave out %s and %s", s.spell.name("match_dscp"), s.spell.name("dscp")))
	}
	if !s.Flow.Src.IsValid() {
		ways = append(ways, "if its source is not this host's usual one, "+s.spell.advise(setting{"src", c.Local.Addr().String()}))
	}
	return strings.Join(slices.Concat([]string{"may be silent this way"}, s.otherDirection(), ways), "; ")
}

func (s *search) otherDirection() []string {
	switch {
	case s.OtherWay != nil:
		return nil
	case s.direction == report.Reverse:
		return []string{"for packets that this host sends, " + s.spell.advise(setting{"direction", string(report.Forward)})}
	}
	return []string{"for packets that come to this host, " + s.spell.advise(setting{"direction", string(report.Reverse)})}
}

// thingsToTry widens each part of the selector that may be too narrow. It names no address
// or port, so that many flows share its text.
func (s *search) thingsToTry() string {
	var ways []string
	var ports []setting
	sport, dport := s.flow.Ports()
	if !sport.IsZero() {
		ports = append(ports, setting{key: "sport"})
	}
	if !dport.IsZero() {
		ports = append(ports, setting{key: "dport"})
	}
	if len(ports) > 0 {
		ways = append(ways, "for any port, "+s.spell.advise(ports...))
	}
	if s.flow.ByDSCP {
		ways = append(ways, fmt.Sprintf("for any class, leave out %s and %s", s.spell.name("match_dscp"), s.spell.name("dscp")))
	}
	if s.direction == report.Reverse { // few flows have replies and no socket
		ways = slices.Concat(s.otherDirection(), ways)
	} else {
		ways = append(ways, s.otherDirection()...)
	}
	if len(ways) == 0 {
		return "check the addresses and the protocol"
	}
	return strings.Join(ways, "; ")
}
