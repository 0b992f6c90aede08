// Package gach sends and receives packets of the MPLS generic associated channel
// (RFC 5586), on Ethernet or in UDP (RFC 7510), with the kernel's timestamps.
package gach

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxPacket holds a jumbo frame. Longer packets are ignored.
	maxPacket = 9216
	// controlSize holds a timestamp, and an extended error or a packet's status.
	controlSize = 256
	socketFlags = unix.SOCK_DGRAM | unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC
)

// Stamp is the wall clock as a packet left or arrived.
type Stamp struct {
	At time.Time
	// Kernel is false if the kernel gave no time, and At is our own reading.
	Kernel bool
}

// packetSocket opens a socket that receives nothing until it is bound.
func packetSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, socketFlags, 0)
	if errors.Is(err, unix.EPERM) {
		return -1, fmt.Errorf("MPLS queries and responses use a packet socket, which needs CAP_NET_RAW; grant it or run as root: %w", err)
	}
	if err != nil {
		return -1, fmt.Errorf("opening a packet socket: %w", err)
	}
	return fd, nil
}

// interfaceIndex looks a name up in the socket's own network namespace.
func interfaceIndex(fd int, name string) (int, error) {
	request, err := unix.NewIfreq(name)
	if err == nil {
		err = unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, request)
	}
	if err != nil {
		return 0, fmt.Errorf("interface %q: %w", name, err)
	}
	return int(request.Uint32()), nil
}

// networkOrder converts an EtherType to or from a link-layer socket address's form.
func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

// controlData returns the data of one kind of control message, or nil.
func controlData(oob []byte, level, kind int32) []byte {
	for len(oob) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(oob)
		if err != nil {
			break
		}
		if header.Level == level && header.Type == kind {
			return data
		}
		oob = rest
	}
	return nil
}

// kernelStamp returns the software timestamp among control messages, or the zero Stamp.
func kernelStamp(oob []byte) Stamp {
	var at unix.Timespec
	_, err := binary.Decode(controlData(oob, unix.SOL_SOCKET, unix.SO_TIMESTAMPING), binary.NativeEndian, &at)
	if err != nil || at.Nano() == 0 {
		return Stamp{}
	}
	return Stamp{At: time.Unix(at.Unix()), Kernel: true}
}

func ownStamp() Stamp { return Stamp{At: time.Now().Round(0)} }
