package topology

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// The kernel gives process ids and negative numbers as netlink ports. Ours lie between.
const (
	firstPort = 1 << 30
	portCount = 1 << 30
)

// News is a socket that hears of changes in a namespace.
type News struct {
	file *os.File
	fd   int
	// Port is unique in the namespace for as long as the process holds the socket.
	Port uint32
}

// Changes is what News has heard.
type Changes struct {
	// WasUp has an entry for each interface that was mentioned, by its index.
	WasUp map[int]bool
	// Lost says that anything may have happened.
	Lost bool
}

// Any reports whether there was news.
func (c Changes) Any() bool { return c.Lost || len(c.WasUp) > 0 }

func bindRouting(port, groups uint32) (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return 0, err
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Pid: port, Groups: groups}); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// PortIsFree reports whether the process that had a News.Port has gone.
func PortIsFree(port uint32) bool {
	fd, err := bindRouting(port, 0)
	return err == nil && unix.Close(fd) == nil
}

// Subscribe listens to a mask of rtnetlink's groups, in the calling thread's namespace.
func Subscribe(groups uint32) (*News, error) {
	for {
		port := firstPort + rand.Uint32N(portCount)
		fd, err := bindRouting(port, groups)
		if err == nil {
			return &News{file: os.NewFile(uintptr(fd), "network news"), fd: fd, Port: port}, nil
		}
		if !errors.Is(err, unix.EADDRINUSE) {
			return nil, err
		}
	}
}

// Watch calls drain whenever there may be something to take, until Close.
func (n *News) Watch(drain func()) {
	if raw, err := n.file.SyscallConn(); err == nil {
		_ = raw.Read(func(uintptr) bool { drain(); return false })
	}
}

// Take empties the socket without waiting. It reads only the start of each message,
// where those on interfaces, addresses and filters all have the interface's index.
func (n *News) Take() (c Changes) {
	const typeAt, indexAt, flagsAt = 4, unix.NLMSG_HDRLEN + 4, unix.NLMSG_HDRLEN + 8
	var start [unix.NLMSG_HDRLEN + unix.SizeofIfInfomsg]byte
	for {
		size, err := syscall.Read(n.fd, start[:])
		switch {
		case errors.Is(err, unix.ENOBUFS):
			c.Lost = true
		case err != nil:
			return c
		case size == len(start):
			if c.WasUp == nil {
				c.WasUp = map[int]bool{}
			}
			index := int(binary.NativeEndian.Uint32(start[indexAt:]))
			c.WasUp[index] = c.WasUp[index] || binary.NativeEndian.Uint16(start[typeAt:]) == unix.RTM_NEWLINK &&
				binary.NativeEndian.Uint32(start[flagsAt:])&unix.IFF_UP != 0
		}
	}
}

// Close waits for a drain that Watch is running.
func (n *News) Close() error { return n.file.Close() }
