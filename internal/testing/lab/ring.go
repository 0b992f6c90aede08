package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	slotSize  = 2048
	ringSlots = 8192 // more than a TCP window of full frames
	ringBlock = 1 << 15
	// vnetHeader is struct virtio_net_hdr. It precedes every frame read or
	// written, and carries an unfinished checksum across the link.
	vnetHeader = 10
)

// ring receives an interface's frames in memory shared with the kernel. Unlike
// a socket buffer, its size is not capped in a user namespace.
type ring struct {
	fd     int
	memory []byte
	head   int
}

// openRing must run in the interface's namespace, as must openOutlet.
func openRing(device string, etherType uint16) (*ring, error) {
	fd, err := packetSocket()
	if err != nil {
		return nil, err
	}
	const size = slotSize * ringSlots
	r := &ring{fd: fd}
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptTpacketReq(fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq{
			Block_size: ringBlock, Block_nr: size / ringBlock, Frame_size: slotSize, Frame_nr: ringSlots,
		}),
		bindPacket(fd, device, etherType))
	if err == nil {
		r.memory, err = unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("set up a packet ring: %w", err)
	}
	return r, nil
}

func (r *ring) close() error { return errors.Join(unix.Munmap(r.memory), unix.Close(r.fd)) }

func (r *ring) slot(ahead int) ([]byte, *unix.Tpacket2Hdr) {
	slot := r.memory[(r.head+ahead)%ringSlots*slotSize:][:slotSize]
	return slot, (*unix.Tpacket2Hdr)(unsafe.Pointer(&slot[0]))
}

// holdsOver reports whether more than n frames wait.
func (r *ring) holdsOver(n int) bool {
	_, header := r.slot(n)
	return atomic.LoadUint32(&header.Status)&unix.TP_STATUS_USER != 0
}

// peek returns the oldest frame behind its vnet header, valid until release.
func (r *ring) peek() (raw []byte, arrived time.Time, whole bool) {
	slot, h := r.slot(0)
	raw = slot[h.Mac-vnetHeader : uint32(h.Mac)+h.Snaplen]
	return raw, time.Unix(int64(h.Sec), int64(h.Nsec)), h.Snaplen == h.Len
}

func (r *ring) release() {
	_, header := r.slot(0)
	atomic.StoreUint32(&header.Status, unix.TP_STATUS_KERNEL)
	r.head = (r.head + 1) % ringSlots
}

// overflowed counts the frames that found no room since the last call.
func (r *ring) overflowed() (int, error) {
	stats, err := unix.GetsockoptTpacketStats(r.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	return int(stats.Drops), err
}

// outlet is a packet socket that only sends.
type outlet int

func openOutlet(device string) (outlet, error) {
	fd, err := packetSocket()
	if err != nil {
		return 0, err
	}
	if err := bindPacket(fd, device, 0); err != nil {
		unix.Close(fd)
		return 0, err
	}
	return outlet(fd), nil
}

// send reports whether the far end's kernel took the frame.
func (o outlet) send(raw []byte) bool {
	for {
		if _, err := unix.Write(int(o), raw); !errors.Is(err, unix.EINTR) {
			return err == nil
		}
	}
}

func (o outlet) close() error { return unix.Close(int(o)) }

func packetSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("open a packet socket: %w", err)
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
		unix.Close(fd)
		return 0, fmt.Errorf("ask for vnet headers: %w", err)
	}
	return fd, nil
}

func bindPacket(fd int, device string, etherType uint16) error {
	iface, err := net.InterfaceByName(device)
	if err != nil {
		return err
	}
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))
	return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: iface.Index})
}
