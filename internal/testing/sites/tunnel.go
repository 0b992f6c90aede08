package sites

import "github.com/flowpm/flowpm/internal/testing/lab"

// tunnel makes this host's end of a VXLAN, and moves the application's address into it.
// Without ARP, multicast or a link-local address, it carries only what applications send.
func (s *Site) tunnel(peer *Site) {
	net := subnet{s.lan.family, tunnelNet}
	s.host.ip.add("link add vx0 mtu 1400 type vxlan id 7 local %v remote %v dstport %d nolearning", s.HostAddr, peer.HostAddr, lab.VXLANPort)
	s.host.ip.add("link set vx0 arp off multicast off addrgenmode none")
	s.host.join("vx0", net, s.lan.number)
	s.host.pin("vx0", net.addr(peer.lan.number), net.mac(peer.lan.number))
	s.AppAddr = net.addr(s.lan.number)
	s.PublicApp, s.PublicMeter = s.AppAddr, s.AppAddr
}
