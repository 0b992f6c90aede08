package lab

import "golang.org/x/sys/unix"

// VXLANPort is the port by which Inner recognises VXLAN.
const VXLANPort = 4789

const vxlanHeader = 8

// Inner is the packet that a VXLAN packet carries, or else the packet itself.
func (p *Packet) Inner() Packet {
	if p.Proto != unix.IPPROTO_UDP || p.Dst.Port() != VXLANPort || len(p.Payload) < vxlanHeader {
		return *p
	}
	return parsePacket(p.Payload[vxlanHeader:])
}
