//go:build ignore

// The programs that are attached to interfaces. They pass an IP or MPLS packet to the
// first stage, and say what the interface is to it.
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/ipv6.h>

#include "stage.h"

#define MAX_INTERFACES 16384
#define VLAN_ID_MASK 0xfff

struct role {
	__u32 mtu;
	__u8 mac[ETH_ALEN];
	bool ethernet, edge, port;
	// host_shapes: the host has an ifb device that is up.
	bool host_shapes, ifb;
	// The programs set this for an ifb device that returns packets to an interface that is no edge.
	bool returns_inward;
	// A macvlan's frames leave through its parent, which skips all but its own.
	bool macvlan_parent;
	// Multicast comes to a macvlan after its parent has had it.
	bool macvlan;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_INTERFACES);
	__type(key, __u32);
	__type(value, struct role);
} roles SEC(".maps");

static __always_inline bool sent_by(struct __sk_buff *skb, const struct role *role)
{
	__u8 source[ETH_ALEN], differs = 0;
	if (bpf_skb_load_bytes(skb, ETH_ALEN, source, sizeof(source)))
		return false;
	for (int i = 0; i < ETH_ALEN; i++)
		differs |= source[i] ^ role->mac[i];
	return !differs;
}

// A tagged frame belongs to a VLAN's interface, unless the tag has only a priority.
static __always_inline bool belongs_here(struct __sk_buff *skb, const struct role *role, enum side side)
{
	if (side == SENDING)
		return !skb->vlan_present && (!role->macvlan_parent || sent_by(skb, role));
	if (skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK)
		return false;
	return role->macvlan ? skb->pkt_type == PACKET_HOST : skb->pkt_type != PACKET_OTHERHOST;
}

// Other links than Ethernet mostly have no header, but PPP, InfiniBand and multipoint
// GRE may. None pads its frames, so the header is whatever the IP length leaves over.
static __always_inline __u32 other_header_bytes(struct __sk_buff *skb)
{
	__be16 start[3];
	if (bpf_skb_load_bytes_relative(skb, 0, start, sizeof(start), BPF_HDR_START_NET))
		return 0;
	bool ipv4 = skb->protocol == bpf_htons(ETH_P_IP);
	__u32 stated = bpf_ntohs(ipv4 ? start[1] : start[2]);
	__u32 bytes = ipv4 ? stated : stated + sizeof(struct ipv6hdr);
	if (!stated || bytes >= skb->len)
		return 0;
	// A tunnel's peer can send bytes beyond the IP length all the same.
	__be16 found[3];
	__u32 offset = skb->len - bytes;
	if (bpf_skb_load_bytes(skb, offset, found, sizeof(found)))
		return 0;
	return found[0] == start[0] && found[1] == start[1] && found[2] == start[2] ? offset : 0;
}

// An ifb device shapes a packet, and then has it leave by the same interface a second time.
// If that interface is no edge, the packet is still on its first way to one.
static __always_inline bool is_back_from_ifb(struct __sk_buff *skb, const struct role *role)
{
	__u32 index = skb->ingress_ifindex;
	struct role *from = role->host_shapes && index ? bpf_map_lookup_elem(&roles, &index) : NULL;
	if (!from || !from->ifb)
		return false;
	if (!role->edge)
		from->returns_inward = true;
	return !role->edge || !from->returns_inward;
}

static __always_inline int enter(struct __sk_buff *skb, const enum side side)
{
	bool labelled = skb->protocol == bpf_htons(ETH_P_MPLS_UC);
	if (!labelled && !is_ip(skb))
		return LEAVE;
	__u32 index = skb->ifindex;
	const struct role *role = bpf_map_lookup_elem(&roles, &index);
	struct passage *passage = this_passage();
	if (!role || !passage || (labelled && !role->ethernet) || (side == SENDING && is_back_from_ifb(skb, role)))
		return LEAVE;
	*passage = (struct passage){
		.mtu = role->mtu,
		.ip_offset = role->ethernet ? ETH_HLEN : other_header_bytes(skb),
		.edge = role->edge,
		.own = belongs_here(skb, role, side),
		.port = role->port,
	};
	return pass_on(skb, side);
}

SEC("tc") int flowpm_egress(struct __sk_buff *skb) { return enter(skb, SENDING); }

SEC("tc") int flowpm_ingress(struct __sk_buff *skb) { return enter(skb, RECEIVING); }
