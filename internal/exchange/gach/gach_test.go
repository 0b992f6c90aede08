package gach

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/wire/mplspm"
)

func TestMain(m *testing.M) { labtest.Main(m) }

var stack = []mplspm.Entry{{Label: 16, TTL: 64}, {Label: 1001, TrafficClass: 5, TTL: 255}}

func packet(text string) mplspm.Packet {
	// The padding fills the shortest Ethernet frame.
	return mplspm.Packet{Stack: stack, Channel: mplspm.Delay, Message: fmt.Appendf(nil, "%-45s", text)}
}

func cable(t *testing.T) *lab.Cable {
	l := labtest.New(t)
	a, errA := l.Host("a")
	b, errB := l.Host("b")
	labtest.Check(t, errors.Join(errA, errB))
	c, err := l.Cable(a, b)
	labtest.Check(t, err)
	return c
}

func dial(t *testing.T, from *lab.Port, to netip.Addr, inUDP bool) (s *Sender) {
	labtest.Check(t, from.Host.Do(func() (err error) {
		s, err = Dial(Path{Interface: from.Name, NextHop: to, UDP: inUDP})
		return err
	}))
	t.Cleanup(func() { s.Close() })
	return s
}

func send(t *testing.T, s *Sender, text string) (stamp Stamp) {
	t.Helper()
	labtest.Eventually(t, "the next hop is resolved", func() bool {
		var err error
		stamp, err = s.Send(packet(text))
		if !errors.Is(err, errUnresolved) {
			labtest.Check(t, err)
		}
		return err == nil
	})
	return stamp
}

type inbox chan Received

func listen(t *testing.T, host *lab.Host, iface string) inbox {
	var l *Listener
	labtest.Check(t, host.Do(func() (err error) {
		l, err = Listen(iface)
		return err
	}))
	in, ended := make(inbox, 1<<16), make(chan error)
	go func() {
		ended <- host.Do(func() error {
			for {
				r, err := l.Receive()
				if err != nil {
					return err
				}
				r.Stack, r.Message = slices.Clone(r.Stack), slices.Clone(r.Message)
				in <- r
			}
		})
	}()
	t.Cleanup(func() {
		l.Close()
		if err := <-ended; !errors.Is(err, net.ErrClosed) {
			t.Errorf("Receive ended with %v", err)
		}
	})
	return in
}

// expect takes the next packet, which must be the one with the text.
func (in inbox) expect(t *testing.T, text string) Received {
	t.Helper()
	labtest.Eventually(t, text+" arrives", func() bool { return len(in) > 0 })
	r := <-in
	if !slices.Equal(r.Message, packet(text).Message) || !slices.Equal(r.Stack, stack) || r.Channel != mplspm.Delay {
		t.Fatalf("got %v %v %q, want %q", r.Stack, r.Channel, r.Message, text)
	}
	return r
}

// await sends until a packet gets through.
func (in inbox) await(t *testing.T, s *Sender, text string) {
	t.Helper()
	labtest.Eventually(t, text+" arrives", func() bool {
		_, _ = s.Send(packet(text)) // may fail while the link comes up
		return len(in) > 0 && slices.Equal((<-in).Message, packet(text).Message)
	})
}

func eachPath(t *testing.T, test func(t *testing.T, c *lab.Cable, f lab.Family, s *Sender)) {
	for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
		for name, inUDP := range map[string]bool{"ethernet": false, "udp": true} {
			t.Run(name+"/"+f.String(), func(t *testing.T) {
				c := cable(t)
				test(t, c, f, dial(t, c.A, c.B.Addr(f), inUDP))
			})
		}
	}
}

func TestEachPacketArrivesOnceWithKernelTimes(t *testing.T) {
	eachPath(t, func(t *testing.T, c *lab.Cable, f lab.Family, s *Sender) {
		near, far := listen(t, c.A.Host, c.A.Name), listen(t, c.B.Host, c.B.Name)
		// The kernel turns receive times on in the background.
		labtest.Eventually(t, "both times are the kernel's", func() bool {
			before := time.Now()
			sent, got := send(t, s, "query"), far.expect(t, "query")
			if sent.At.Before(before) || got.At.Before(sent.At) {
				t.Errorf("began at %v, sent at %v, received at %v", before, sent.At, got.At)
			}
			if s.path.UDP && got.Tunnel != c.A.Addr(f) || !s.path.UDP && got.Tunnel.IsValid() {
				t.Errorf("came from tunnel %v", got.Tunnel)
			}
			return sent.Kernel && got.Kernel
		})
		send(t, s, "next")
		far.expect(t, "next")
		send(t, dial(t, c.B, c.A.Addr(f), s.path.UDP), "response")
		near.expect(t, "response")
	})
}

func TestLoopbackGivesOneCopy(t *testing.T) {
	lo := &lab.Port{Host: labtest.Host(t), Name: "lo"}
	in := listen(t, lo.Host, lo.Name)
	for _, inUDP := range []bool{false, true, false} {
		text := fmt.Sprint("in UDP: ", inUDP)
		send(t, dial(t, lo, netip.IPv6Loopback(), inUDP), text)
		in.expect(t, text)
	}
}

func TestInterfaceMadeAnew(t *testing.T) {
	eachPath(t, func(t *testing.T, c *lab.Cable, _ lab.Family, s *Sender) {
		in := listen(t, c.B.Host, c.B.Name)
		in.await(t, s, "before")
		labtest.Check(t, c.Remake(func() {
			if _, err := s.Send(packet("lost")); !errors.Is(err, unix.ENODEV) {
				t.Errorf("without the interface: %v", err)
			}
		}))
		in.await(t, s, "after")
	})
}

func setNeighbour(t *testing.T, p *lab.Port, addr netip.Addr, mac net.HardwareAddr) {
	labtest.Check(t, p.Do(func(link netlink.Link) error {
		return netlink.NeighSet(&netlink.Neigh{LinkIndex: link.Attrs().Index, IP: addr.AsSlice(), HardwareAddr: mac, State: unix.NUD_PERMANENT})
	}))
}

func TestPacketsForOtherHostsAreIgnored(t *testing.T) {
	eachPath(t, func(t *testing.T, c *lab.Cable, f lab.Family, s *Sender) {
		in := listen(t, c.B.Host, c.B.Name)
		setNeighbour(t, c.A, c.B.Addr(f), net.HardwareAddr{2, 0, 0, 0, 0, 0x99})
		send(t, s, "other MAC")
		beyond := c.B.Addr(f).Next()
		setNeighbour(t, c.A, beyond, c.B.MAC)
		send(t, dial(t, c.A, beyond, true), "in transit")
		setNeighbour(t, c.A, c.B.Addr(f), c.B.MAC)
		send(t, s, "ours")
		in.expect(t, "ours")
	})
}

func TestHostsOwnListenerGetsThemFromOnePort(t *testing.T) {
	for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
		c := cable(t)
		// Both the far stack and the Listener must then check a real checksum.
		labtest.Check(t, c.A.SetOffloads(false, lab.TxChecksums))
		conn, err := c.B.Host.ListenUDP(c.B.AddrPort(f, mplspm.UDPPort))
		labtest.Check(t, err)
		defer conn.Close()
		labtest.Check(t, conn.SetReadDeadline(time.Now().Add(labtest.Patience)))
		in, s := listen(t, c.B.Host, c.B.Name), dial(t, c.A, c.B.Addr(f), true)
		var ports []uint16
		for _, text := range []string{"one", "two", "three"} {
			send(t, s, text)
			in.expect(t, text)
			_, from, err := conn.ReadFromUDPAddrPort(make([]byte, 100))
			labtest.Check(t, err)
			ports = append(ports, from.Port())
		}
		ports = slices.Compact(ports)
		if len(ports) != 1 || ports[0] < 49152 {
			t.Errorf("%v: source ports %v", f, ports)
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	c := cable(t)
	if _, err := dial(t, c.A, c.B.Addr(lab.IPv4).Next(), false).Send(packet("")); !errors.Is(err, errUnresolved) {
		t.Errorf("absent next hop: %v", err)
	}
	err := c.A.Host.Do(func() error { _, err := Listen("absent0"); return err })
	if !strings.Contains(fmt.Sprint(err), `"absent0"`) {
		t.Errorf("absent interface: %v", err)
	}
	unprivileged := make(chan error)
	go func() {
		runtime.LockOSThread() // the thread ends with the goroutine
		var none [2]unix.CapUserData
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
		if err == nil {
			_, err = packetSocket()
		}
		unprivileged <- err
	}()
	if err := <-unprivileged; !strings.Contains(fmt.Sprint(err), "CAP_NET_RAW") {
		t.Errorf("without privilege: %v", err)
	}
}
