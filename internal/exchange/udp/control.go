package udp

import (
	"encoding/binary"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// controlSize holds a timestamp, a traffic class, an address and an extended error.
const controlSize = 256

// parseControl fills in what a packet's control messages say. x/net decodes
// neither timestamps nor the IPv4 TOS.
func parseControl(oob []byte, d *Datagram) {
	for len(oob) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(oob)
		if err != nil {
			return
		}
		oob = rest
		switch kind := [2]int32{header.Level, header.Type}; {
		case kind == [2]int32{unix.SOL_SOCKET, unix.SO_TIMESTAMPING} && len(data) >= 16:
			// The first of three 64-bit timespecs is the software timestamp.
			seconds, nanoseconds := binary.NativeEndian.Uint64(data), binary.NativeEndian.Uint64(data[8:])
			d.At, d.Stamped = time.Unix(int64(seconds), int64(nanoseconds)), seconds|nanoseconds != 0
		case kind == [2]int32{unix.IPPROTO_IP, unix.IP_TOS} && len(data) >= 1:
			d.DSCP = data[0] >> 2
		case kind == [2]int32{unix.IPPROTO_IPV6, unix.IPV6_TCLASS} && len(data) >= 4:
			d.DSCP = uint8(binary.NativeEndian.Uint32(data)) >> 2
		case kind == [2]int32{unix.IPPROTO_IP, unix.IP_PKTINFO} && len(data) >= unix.SizeofInet4Pktinfo:
			d.To = netip.AddrFrom4([4]byte(data[8:]))
		case kind == [2]int32{unix.IPPROTO_IPV6, unix.IPV6_PKTINFO} && len(data) >= unix.SizeofInet6Pktinfo:
			d.To = netip.AddrFrom16([16]byte(data))
		}
	}
}

// stampsQueueing tells a transmit timestamp that was taken ahead of the queue from
// one that the driver took. Its kind is the ee_info of a struct sock_extended_err.
func stampsQueueing(oob []byte) bool {
	const infoOffset = 8
	for len(oob) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(oob)
		if err != nil {
			break
		}
		oob = rest
		kind := [2]int32{header.Level, header.Type}
		if (kind == [2]int32{unix.IPPROTO_IP, unix.IP_RECVERR} || kind == [2]int32{unix.IPPROTO_IPV6, unix.IPV6_RECVERR}) && len(data) >= infoOffset+4 {
			return binary.NativeEndian.Uint32(data[infoOffset:]) == unix.SCM_TSTAMP_SCHED
		}
	}
	return false
}

func appendControl(oob []byte, p *Outgoing, stamping bool) []byte {
	if p.Stamp && stamping {
		oob = appendInt(oob, unix.SOL_SOCKET, unix.SO_TIMESTAMPING, unix.SOF_TIMESTAMPING_TX_SCHED|unix.SOF_TIMESTAMPING_TX_SOFTWARE)
	}
	if p.To.Addr().Is4() {
		var info [unix.SizeofInet4Pktinfo]byte // interface, source, unused
		if p.From.Is4() {
			from := p.From.As4()
			copy(info[4:], from[:])
		}
		oob = appendMessage(oob, unix.IPPROTO_IP, unix.IP_PKTINFO, info[:])
		return appendInt(oob, unix.IPPROTO_IP, unix.IP_TOS, uint32(p.DSCP)<<2)
	}
	var info [unix.SizeofInet6Pktinfo]byte // source, interface
	from := p.From.As16()
	copy(info[:], from[:])
	oob = appendMessage(oob, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, info[:])
	return appendInt(oob, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, uint32(p.DSCP)<<2)
}

func appendInt(oob []byte, level, kind, value uint32) []byte {
	var data [4]byte
	binary.NativeEndian.PutUint32(data[:], value)
	return appendMessage(oob, level, kind, data[:])
}

// appendMessage writes the cmsghdr of a 64-bit kernel, and data padded to match.
func appendMessage(oob []byte, level, kind uint32, data []byte) []byte {
	oob = binary.NativeEndian.AppendUint64(oob, uint64(unix.CmsgLen(len(data))))
	oob = binary.NativeEndian.AppendUint32(oob, level)
	oob = binary.NativeEndian.AppendUint32(oob, kind)
	var padding [8]byte
	return append(append(oob, data...), padding[:unix.CmsgSpace(len(data))-unix.CmsgLen(len(data))]...)
}
