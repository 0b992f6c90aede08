package topology

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/count/conntrack"
	"github.com/flowpm/flowpm/internal/netattr"
)

// dumpShare keeps a long listing to one part in so many of the time.
const dumpShare = 50

// netfilter reads what other programs have set up there. It is safe for concurrent use.
type netfilter struct {
	namespace netns.NsHandle
	// socket is for short requests. A long listing opens its own.
	mu     sync.Mutex
	socket *nl.SocketHandle

	nat         costly[bool]
	connections costly[*conntrack.Table]
}

func openNetfilter(namespace netns.NsHandle) (*netfilter, error) {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, err
	}
	return &netfilter{namespace: namespace, socket: &nl.SocketHandle{Socket: socket}}, nil
}

func (n *netfilter) close() {
	if n == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.socket != nil {
		n.socket.Close()
		n.socket = nil
	}
}

func dumpRequest(subsystem, kind int) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(subsystem<<8|kind, unix.NLM_F_DUMP)
	request.AddData(&nl.Nfgenmsg{NfgenFamily: unix.NFPROTO_UNSPEC, Version: nl.NFNETLINK_V0})
	return request
}

// unanswerable reports an error that only says that this kernel, or this process, has
// no such thing to list.
func unanswerable(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPERM) || errors.Is(err, unix.EOPNOTSUPP)
}

func (n *netfilter) anyFlowtable() (bool, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.socket == nil {
		return false, os.ErrClosed
	}
	request := dumpRequest(unix.NFNL_SUBSYS_NFTABLES, unix.NFT_MSG_GETFLOWTABLE)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_NETFILTER: n.socket}
	found, err := request.Execute(unix.NETLINK_NETFILTER, 0)
	if unanswerable(err) || errors.Is(err, nl.ErrDumpInterrupted) {
		err = nil
	}
	return len(found) > 0, err
}

// hasNAT runs in the namespace. It looks for a chain that may translate, of nftables or
// of the older iptables.
func hasNAT() (found bool) {
	for _, names := range []string{"ip_tables_names", "ip6_tables_names"} {
		tables, _ := os.ReadFile("/proc/thread-self/net/" + names) // absent without iptables
		found = found || slices.ContainsFunc(bytes.Fields(tables), func(name []byte) bool { return string(name) == "nat" })
	}
	// A failed listing misses a NAT, and its flows then read as idle.
	_ = dumpRequest(unix.NFNL_SUBSYS_NFTABLES, unix.NFT_MSG_GETCHAIN).ExecuteIter(unix.NETLINK_NETFILTER, 0, func(chain []byte) bool {
		kind := netattr.Find(chain[min(nl.SizeofNfgenmsg, len(chain)):], unix.NFTA_CHAIN_TYPE)
		found = found || unix.ByteSliceToString(kind) == "nat"
		return !found
	})
	return found
}

// Translates reports whether the host has NAT rules.
func (h *Host) Translates() bool { return h.netfilter.nat.get(h.netfilter.namespace, pollGap, hasNAT) }

// Connections returns nil if the host has no NAT, or its connections cannot be read.
// The table is at most maxAge old, unless it is too large to read that often.
func (h *Host) Connections(maxAge time.Duration) *conntrack.Table {
	if !h.Translates() {
		return nil
	}
	return h.netfilter.connections.get(h.netfilter.namespace, maxAge, func() *conntrack.Table {
		table, _ := conntrack.Read(dumpRequest(unix.NFNL_SUBSYS_CTNETLINK, nl.IPCTNL_MSG_CT_GET))
		return table
	})
}

// costly is a listing that may be long, and that many flows share.
type costly[T any] struct {
	mu    sync.Mutex
	value T
	// began and took are those of the latest reading. It takes processor time, since a busy
	// host's delays say nothing of how long the listing is. slow is set while a slow one is repeated.
	began time.Time
	took  time.Duration
	slow  bool
}

// quickRead is the longest that a reading may take and still be waited for, and be
// repeated whenever a caller asks.
const quickRead = 50 * time.Millisecond

func (c *costly[T]) get(namespace netns.NsHandle, maxAge time.Duration, read func() T) T {
	asked := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if maxAge > 0 || c.took > quickRead {
		maxAge = max(maxAge, dumpShare*c.took)
	}
	if c.slow || !c.began.IsZero() && asked.Sub(c.began) <= maxAge {
		return c.value
	}
	c.slow = c.took > quickRead
	began, slow := time.Now(), c.slow
	if slow { // the other callers make do with the old value meanwhile
		c.mu.Unlock()
	}
	var value T
	var took time.Duration
	_ = Within(namespace, func() error { // it fails only once the Host is closed
		before := threadTime()
		value = read()
		took = threadTime() - before
		return nil
	})
	if slow {
		c.mu.Lock()
	}
	c.value, c.began, c.took, c.slow = value, began, took, false
	return value
}

// threadTime is the processor time that the calling thread has used.
func threadTime() time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &used) // every Linux has this clock
	return time.Duration(used.Nano())
}
