package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
)

const (
	fannedFlows   = 10_000
	fannedPort    = 9000
	fannedPayload = 100 // bytes
)

// fannedPrefix holds every flow's destination.
var fannedPrefix = netip.MustParsePrefix("198.19.0.0/16")

// fan is a sender A, a router, and a receiver B that has an address for each flow.
// Nothing reads B's socket: waking a reader would add to every packet's cost, and so
// flatter the ratios.
type fan struct {
	*lab.Path
	sink, connected, unconnected *net.UDPConn
	payload                      [fannedPayload]byte
	sent                         uint64
	nextFlow                     int
}

func fannedAddr(flow int) netip.AddrPort {
	addr := fannedPrefix.Addr().As4()
	addr[2], addr[3] = byte((flow+1)>>8), byte(flow+1)
	return netip.AddrPortFrom(netip.AddrFrom4(addr), fannedPort)
}

func newFan() (*fan, error) {
	path, err := lab.NewPath(lab.Routed)
	if err != nil {
		return nil, err
	}
	f := &fan{Path: path}
	if err := f.connect(); err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *fan) connect() (err error) {
	err = errors.Join(f.Cable.A.AddRoute(fannedPrefix), f.B.Ports[0].Peer.AddRoute(fannedPrefix), f.B.Do(ownFannedPrefix))
	if err != nil {
		return err
	}
	f.sink, err = f.B.ListenUDP(netip.AddrPortFrom(netip.IPv4Unspecified(), fannedPort))
	if err != nil {
		return err
	}
	f.unconnected, err = f.A.ListenUDP(f.A.AddrPort(lab.IPv4, 0))
	if err != nil {
		return err
	}
	return f.A.Do(func() (err error) {
		f.connected, err = net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(fannedAddr(0)))
		return err
	})
}

// ownFannedPrefix uses that the whole subnet of a loopback address is local.
func ownFannedPrefix() error {
	loopback, err := netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	addr, err := netlink.ParseAddr(fannedPrefix.String())
	if err != nil {
		return err
	}
	return netlink.AddrAdd(loopback, addr)
}

func (f *fan) close() {
	for _, conn := range []*net.UDPConn{f.sink, f.connected, f.unconnected} {
		if conn != nil {
			_ = conn.Close()
		}
	}
	_ = f.Close()
}

func (f *fan) selector(flow int) counters.Flow {
	return counters.Flow{
		Src: counters.Host(f.A.Addr(lab.IPv4)), Dst: counters.Host(fannedAddr(flow).Addr()),
		Proto: counters.UDP, DstPort: fannedPort,
	}
}

func (f *fan) sendOnFirstFlow() error {
	_, err := f.connected.Write(f.payload[:])
	return err
}

func (f *fan) sendOnNextFlow() error {
	_, err := f.unconnected.WriteToUDPAddrPort(f.payload[:], fannedAddr(f.nextFlow))
	f.nextFlow = (f.nextFlow + 1) % fannedFlows
	return err
}

// burst returns the processor time that the packets took, all the way to B's socket.
func (f *fan) burst(packets int, send func(*fan) error) (time.Duration, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	start := threadTime()
	for range packets {
		if err := send(f); err != nil {
			return 0, fmt.Errorf("send: %w", err)
		}
	}
	f.sent += uint64(packets)
	return threadTime() - start, nil
}
