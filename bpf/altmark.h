// The AltMark option of RFC 9343, alone in a Hop-by-Hop header.
#pragma once

#include "packet.h"

#define ALTMARK_TYPE 0x12
#define ALTMARK_BYTES 8
#define ALTMARK_ID_SHIFT 12
#define ALTMARK_FLAGS 0xc00 // L and D

#define MIN_IPV6_MTU 1280
#define MAX_IPV6_PAYLOAD 0xffff
#define ICMPV6_TOO_BIG 2
#define MAX_INTERFACES 16384
#define MAX_NARROW_PATHS 4096
// As long as Linux believes a Packet Too Big.
#define PATH_MTU_NS 600000000000ULL

// Segments keep their size, and a checksum that the card has verified stays so.
#define RESIZE_FLAGS (BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET)

struct altmark {
	__u8 next, length, type, data_length;
	__be32 data;
};

// The fields of the IPv6 header that an extension header changes.
struct ipv6_link {
	__be16 payload_length;
	__u8 next, hop_limit;
};

#define IPV6_LINK_OFFSET 4

struct path_mtu {
	__u64 until_ns;
	__u64 bytes;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_NARROW_PATHS);
	__type(key, struct address); // a destination
	__type(value, struct path_mtu);
} narrow_paths SEC(".maps");

// bpf_check_mtu would do instead, but it is for programs under the GPL alone.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_INTERFACES);
	__type(key, __u32); // an interface's index
	__type(value, __u32);
} mtus SEC(".maps");

static __always_inline bool load_link(struct __sk_buff *skb, __u32 ip_offset, struct ipv6_link *link)
{
	return !bpf_skb_load_bytes(skb, ip_offset + IPV6_LINK_OFFSET, link, sizeof(*link));
}

static __always_inline bool load_altmark(struct __sk_buff *skb, __u32 ip_offset, struct altmark *option)
{
	struct ipv6_link link;
	return load_link(skb, ip_offset, &link) && link.next == IPPROTO_HOPOPTS &&
	       !bpf_skb_load_bytes(skb, ip_offset + sizeof(struct ipv6hdr), option, sizeof(*option)) &&
	       !option->length && option->type == ALTMARK_TYPE && option->data_length == sizeof(option->data);
}

// A store after bpf_skb_adjust_room cannot fail, since that leaves the headers writable.
static __always_inline void relink(struct __sk_buff *skb, __u32 ip_offset, struct ipv6_link *link, __u8 next, int growth)
{
	link->next = next;
	link->payload_length = bpf_htons(bpf_ntohs(link->payload_length) + growth);
	bpf_skb_store_bytes(skb, ip_offset + IPV6_LINK_OFFSET, link, sizeof(*link), BPF_F_RECOMPUTE_CSUM);
}

__noinline int remove_altmark(struct __sk_buff *skb, __u32 ip_offset)
{
	struct ipv6_link link;
	struct altmark option;
	if (!load_altmark(skb, ip_offset, &option) || !load_link(skb, ip_offset, &link) ||
	    bpf_skb_adjust_room(skb, -ALTMARK_BYTES, BPF_ADJ_ROOM_NET, RESIZE_FLAGS))
		return false;
	relink(skb, ip_offset, &link, option.next, -ALTMARK_BYTES);
	return true;
}

static __always_inline __u32 interface_mtu(struct __sk_buff *skb)
{
	__u32 index = skb->ifindex, *mtu = bpf_map_lookup_elem(&mtus, &index);
	return mtu ? *mtu : MIN_IPV6_MTU;
}

// Each segment of a UDP tunnel's aggregate repeats inner headers of unknown length. If
// TCP is inside, the kernel gives that away by agreeing to resize the segments.
static __always_inline bool is_tunnelled_tcp(struct __sk_buff *skb, const struct packet *p)
{
	return p->proto == IPPROTO_UDP && skb->gso_size &&
	       !bpf_skb_adjust_room(skb, 0, BPF_ADJ_ROOM_NET, BPF_F_ADJ_ROOM_NO_CSUM_RESET);
}

// marked_length is that of the packet's largest segment, given the option.
static __always_inline __u32 marked_length(const struct packet *p)
{
	return p->header_bytes + p->largest_payload + ALTMARK_BYTES;
}

static __always_inline struct path_mtu *narrow_path(const struct address *dst)
{
	struct path_mtu *path = bpf_map_lookup_elem(&narrow_paths, dst);
	return path && path->until_ns > bpf_ktime_get_coarse_ns() ? path : NULL;
}

static __always_inline bool has_room(struct __sk_buff *skb, const struct packet *p)
{
	__u32 length = marked_length(p);
	if (length <= MIN_IPV6_MTU)
		return true;
	struct address dst = p->dst; // Linux 6.1 takes no key from a global function's argument
	struct path_mtu *path = narrow_path(&dst);
	return length <= interface_mtu(skb) && (!path || length <= path->bytes);
}

// insert_altmark adds an option with no data yet, or leaves the packet as it was.
__noinline int insert_altmark(struct __sk_buff *skb, const struct packet *p)
{
	struct ipv6_link link;
	if (!p || p->fragment || p->opaque || p->tunnelled || !load_link(skb, p->ip_offset, &link) || link.next == IPPROTO_HOPOPTS)
		return false;
	if (!link.payload_length || bpf_ntohs(link.payload_length) > MAX_IPV6_PAYLOAD - ALTMARK_BYTES || !has_room(skb, p) ||
	    is_tunnelled_tcp(skb, p) || bpf_skb_adjust_room(skb, ALTMARK_BYTES, BPF_ADJ_ROOM_NET, RESIZE_FLAGS))
		return false;
	struct altmark option = {.next = link.next, .type = ALTMARK_TYPE, .data_length = sizeof(option.data)};
	bpf_skb_store_bytes(skb, p->ip_offset + sizeof(struct ipv6hdr), &option, sizeof(option), BPF_F_RECOMPUTE_CSUM);
	relink(skb, p->ip_offset, &link, IPPROTO_HOPOPTS, ALTMARK_BYTES);
	return true;
}

static __always_inline void fill_altmark(struct __sk_buff *skb, __u32 ip_offset, __u32 id, __u32 flags)
{
	__be32 data = bpf_htonl(id << ALTMARK_ID_SHIFT | flags);
	__u32 offset = ip_offset + sizeof(struct ipv6hdr) + __builtin_offsetof(struct altmark, data);
	bpf_skb_store_bytes(skb, offset, &data, sizeof(data), BPF_F_RECOMPUTE_CSUM);
}

// learn_path_mtu heeds a Packet Too Big about a marked packet. Its sender, who knows
// nothing of the option, would go on sending what fits only without it.
__noinline int learn_path_mtu(struct __sk_buff *skb, const struct packet *p)
{
	struct {
		__u8 type, code;
		__be16 checksum;
		__be32 mtu;
		struct ipv6hdr quoted;
	} message;
	struct altmark option;
	if (!p || bpf_skb_load_bytes(skb, p->transport_offset, &message, sizeof(message)) || message.type != ICMPV6_TOO_BIG ||
	    !load_altmark(skb, p->transport_offset + sizeof(message) - sizeof(message.quoted), &option))
		return 0;
	const struct address *dst = (const void *)&message.quoted.daddr;
	struct path_mtu *known = narrow_path(dst), told = {bpf_ktime_get_coarse_ns() + PATH_MTU_NS, bpf_ntohl(message.mtu)};
	if (!known || told.bytes < known->bytes)
		bpf_map_update_elem(&narrow_paths, dst, &told, BPF_ANY);
	return 0;
}
