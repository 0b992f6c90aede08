package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Host is one network namespace.
type Host struct {
	Name string
	// Ports are its interfaces eth0, eth1 and so on, in the order made.
	Ports []*Port

	lab *Lab
	ns  netns.NsHandle
	// resident runs functions on a thread that lives as long as the host.
	// Commands are forked there, because the kernel sends the parent-death
	// signal when the forking thread ends.
	resident chan func()
	closed   chan struct{}
}

func newHost(l *Lab, name string) (*Host, error) {
	h := &Host{Name: name, lab: l, resident: make(chan func()), closed: make(chan struct{})}
	made := make(chan error)
	go onDisposableThread(func() {
		var err error
		h.ns, err = netns.New()
		made <- err
		if err == nil {
			h.reside()
		}
	})
	if err := <-made; err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return h, nil
}

func (h *Host) reside() {
	for {
		select {
		case f := <-h.resident:
			f()
		case <-h.closed:
			return
		}
	}
}

// onDisposableThread runs f on a thread that ends with the calling goroutine.
// In a user namespace, a thread cannot return to the network that it left.
func onDisposableThread(f func()) {
	runtime.LockOSThread()
	if unix.Gettid() != unix.Getpid() {
		f()
		return
	}
	// The main thread never ends, so hold it until another has taken the job.
	defer runtime.UnlockOSThread()
	taken := make(chan struct{})
	go onDisposableThread(func() {
		close(taken)
		f()
	})
	<-taken
}

func (h *Host) configure() error {
	return errors.Join(
		h.Sysctl("net/ipv6/conf/default/accept_dad", "0"),
		h.Sysctl("net/ipv6/conf/default/router_solicitations", "0"),
		// A new namespace inherits these from the machine.
		h.Sysctl("net/ipv4/ip_forward", "0"),
		h.Sysctl("net/ipv4/conf/all/rp_filter", "0"),
		h.Sysctl("net/ipv4/conf/default/rp_filter", "0"),
		h.onLink("lo", netlink.LinkSetUp))
}

func (h *Host) close() error {
	close(h.closed)
	return h.ns.Close()
}

// Do runs f inside the namespace and waits for it. Sockets that f opens stay
// there and may be used from anywhere; goroutines that f starts are outside.
func (h *Host) Do(f func() error) error {
	result := make(chan error, 1)
	go onDisposableThread(func() {
		err := errors.New("the function ended its goroutine")
		defer func() { result <- err }()
		if failed := netns.Set(h.ns); failed != nil {
			err = fmt.Errorf("enter host %s: %w", h.Name, failed)
			return
		}
		err = f()
	})
	return <-result
}

// Start starts cmd inside the namespace. The kernel kills it when the lab is
// closed or this process dies. The caller must still call cmd.Wait.
func (h *Host) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error, 1)
	select {
	case h.resident <- func() { started <- cmd.Start() }:
		return <-started
	case <-h.closed:
		return fmt.Errorf("start %s in host %s: %w", cmd.Path, h.Name, os.ErrClosed)
	}
}

// Sysctl sets one of the namespace's parameters, such as "net/ipv4/ip_forward".
func (h *Host) Sysctl(name, value string) error {
	return h.Do(func() error { return os.WriteFile("/proc/sys/"+name, []byte(value), 0) })
}

// Addr is the address of the host's first port.
func (h *Host) Addr(f Family) netip.Addr { return h.Ports[0].Addr(f) }

// AddrPort is Addr with a port number.
func (h *Host) AddrPort(f Family, port uint16) netip.AddrPort {
	return h.Ports[0].AddrPort(f, port)
}

// ListenUDP opens a socket in the namespace. The zero address means any. It waits for
// a port that is still held: see AwaitFreeUDP.
func (h *Host) ListenUDP(local netip.AddrPort) (conn *net.UDPConn, err error) {
	listen := func() error {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
		return err
	}
	err = h.Do(listen)
	if errors.Is(err, unix.EADDRINUSE) && h.AwaitFreeUDP(local.Port()) == nil {
		err = h.Do(listen)
	}
	return conn, err
}

func (h *Host) onLink(name string, f func(netlink.Link) error) error {
	err := h.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return f(link)
	})
	if err != nil {
		return fmt.Errorf("host %s, interface %s: %w", h.Name, name, err)
	}
	return nil
}
