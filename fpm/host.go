package fpm

import (
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/udp"
)

// host is the system under an Initiator or a Responder. Tests simulate it.
type host interface {
	listen(netip.AddrPort) (socket, error)
	owns(netip.Addr) bool
	// wallClock may step. Schedules use time.Now's monotonic reading instead.
	wallClock() time.Time
}

// socket is a udp.Conn.
type socket interface {
	Receive() ([]udp.Datagram, error)
	Send([]udp.Outgoing) error
	SentAt(udp.Tag) (udp.Departure, bool)
	Rebind()
	Addr() netip.AddrPort
	Close() error
}

type system struct {
	device    string
	addresses udp.Addresses
	// stranded warns once that the device cannot be followed.
	stranded func()
}

func newSystem(device string, log *slog.Logger) *system {
	return &system{device: device, stranded: sync.OnceFunc(func() {
		if log != nil {
			log.Warn("the interface was made anew, and following it needs CAP_NET_RAW: grant that, or restart", "interface", device)
		}
	})}
}

func (s *system) listen(addr netip.AddrPort) (socket, error) {
	conn, err := udp.Listen(addr, s.device)
	if err != nil {
		return nil, err
	}
	conn.Stranded = s.stranded
	return conn, nil
}

func (s *system) owns(addr netip.Addr) bool { return s.addresses.Contains(addr) }
func (s *system) wallClock() time.Time      { return time.Now().Round(0) }

// wildcard returns the unspecified address of addr's family.
func wildcard(addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}
