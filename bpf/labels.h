// Finds a packet's label stack, works out what lies under it, and rewrites an entry.
#pragma once

#include <linux/mpls.h>
#include <linux/udp.h>
#include <stddef.h>

#include "packet.h"

#define MPLS_UDP_PORT 6635
#define ENTRY_BYTES 4
// What lies under a deeper stack is taken not to be IP.
#define MAX_STACK 16
#define TCP_CHECKSUM_OFFSET 16
#define UDP_CHECKSUM_OFFSET offsetof(struct udphdr, check)

// Offsets are from the start of the skb's data.
struct stack {
	__u32 top, end; // the end is the frame's or the datagram's
	__u32 udp;	// 0 on Ethernet
	__u16 pseudo_sum;
	// One of the datagrams of an aggregate, each of which has its own stack.
	bool segment;

	// The rest comes from weigh. Bytes are those under the stack, of all wire packets.
	bool opaque, inner_sum_pending;
	__u32 bottom, packets, bytes, padding;
	// Outer or inner, as last parsed: there is no room on the BPF stack for both.
	struct packet ip;
};

static __always_inline __u32 label_of(__u32 entry) { return entry >> MPLS_LS_LABEL_SHIFT; }

static __always_inline bool is_bottom(__u32 entry) { return entry & MPLS_LS_S_MASK; }

// load_word gives host order, and never reads past the stack's own packet.
static __always_inline bool load_word(struct __sk_buff *skb, const struct stack *s, __u32 offset, __u32 *word)
{
	__be32 raw;
	if (offset + sizeof(raw) > s->end || bpf_skb_load_bytes(skb, offset, &raw, sizeof(raw)))
		return false;
	*word = bpf_ntohl(raw);
	return true;
}

static __always_inline __u16 load_checksum(struct __sk_buff *skb, __u32 offset)
{
	__u16 checksum = 0;
	bpf_skb_load_bytes(skb, offset, &checksum, sizeof(checksum));
	return checksum;
}

static __always_inline __u16 fold(__u64 sum)
{
	for (int i = 0; i < 4; i++)
		sum = (sum & 0xffff) + (sum >> 16);
	return sum;
}

// pseudo_sum is what a checksum field holds while it waits for the card to fill it in.
static __always_inline __u16 pseudo_sum(const struct packet *p, __u16 transport_bytes)
{
	__u64 sum = bpf_htons(p->proto) + bpf_htons(transport_bytes);
	for (int i = 0; i < 4; i++)
		sum += (__u64)p->src.words[i] + p->dst.words[i];
	return fold(sum);
}

// find_stack leaves a tunnel's header in s->ip.
static __always_inline bool find_stack(struct __sk_buff *skb, struct stack *s)
{
	const struct passage *passage = this_passage();
	if (!passage || !passage->own)
		return false;
	if (!is_ip(skb)) {
		s->top = passage->ip_offset;
		s->end = skb->len;
		return true;
	}
	struct udphdr udp;
	const struct packet *p = &s->ip;
	if (!parse_packet(skb, &s->ip) || p->proto != IPPROTO_UDP || p->dst_port != MPLS_UDP_PORT ||
	    bpf_skb_load_bytes(skb, p->transport_offset, &udp, sizeof(udp)))
		return false;
	s->udp = p->transport_offset;
	s->top = s->udp + sizeof(udp);
	s->end = skb->gso_size ? skb->len : s->udp + bpf_ntohs(udp.len);
	s->pseudo_sum = pseudo_sum(p, bpf_ntohs(udp.len));
	return p->fragment || s->end <= s->top + p->payload_bytes;
}

// stated_bytes is the length that an IP header gives, or 0 if none is there.
static __always_inline __u32 stated_bytes(struct __sk_buff *skb, const struct stack *s, __u32 offset, bool *ipv4)
{
	__u32 first, second;
	if (!load_word(skb, s, offset, &first) || !load_word(skb, s, offset + 4, &second))
		return 0;
	*ipv4 = first >> 28 == 4;
	if (*ipv4)
		return (__u16)first >= sizeof(struct iphdr) ? (__u16)first : 0;
	return first >> 28 == 6 ? sizeof(struct ipv6hdr) + (second >> 16) : 0;
}

// Global functions are verified once, however many paths lead to them.
__noinline int parse_inner(struct __sk_buff *skb, struct packet *p, __u32 offset, __u32 ipv4)
{
	return p && parse_at(skb, p, offset, ipv4) && !p->fragment;
}

static __always_inline bool sum_pending(struct __sk_buff *skb, const struct packet *p)
{
	if (p->proto != IPPROTO_TCP && p->proto != IPPROTO_UDP)
		return false;
	__u32 field = p->transport_offset + (p->proto == IPPROTO_TCP ? TCP_CHECKSUM_OFFSET : UDP_CHECKSUM_OFFSET);
	return load_checksum(skb, field) == pseudo_sum(p, p->bytes - (p->transport_offset - p->ip_offset));
}

// weigh works out what a packet amounts to on the wire.
__noinline int weigh(struct __sk_buff *skb, struct stack *s)
{
	if (!s)
		return 0;
	__u32 entry = 0;
	s->bottom = s->top;
	for (int i = 0; i < MAX_STACK && !is_bottom(entry) && load_word(skb, s, s->bottom, &entry); i++)
		s->bottom += ENTRY_BYTES;
	s->packets = 1;
	s->padding = 0;
	s->bytes = s->end - s->bottom;
	s->opaque = skb->gso_size && !s->segment;
	s->inner_sum_pending = false;
	if (!is_bottom(entry))
		return 0;

	bool ipv4 = false;
	__u32 stated = stated_bytes(skb, s, s->bottom, &ipv4);
	// A longer frame has no padding, and a pseudowire's may begin like IP.
	if (ipv4 && stated && stated < s->bytes && s->bytes <= ETH_ZLEN - ETH_HLEN)
		s->padding = s->bytes - stated;
	if (s->segment || !(s->opaque || s->udp) || !parse_inner(skb, &s->ip, s->bottom, ipv4))
		return 0;
	if (!s->opaque) {
		s->inner_sum_pending = sum_pending(skb, &s->ip);
	} else if (!s->ip.opaque && (!stated || stated >= s->bytes || s->bytes > 0xffff)) {
		s->opaque = false;
		s->padding = 0;
		s->packets = s->ip.packets;
		s->bytes = s->ip.bytes;
	}
	return 0;
}

// holds_datagrams tells an aggregate of the tunnel's datagrams from one of what they
// carry: its first IP packet ends with the first segment.
static __always_inline bool holds_datagrams(struct __sk_buff *skb, struct stack *s)
{
	bool ipv4;
	if (!s->udp || !skb->gso_size)
		return false;
	weigh(skb, s);
	__u32 stated = stated_bytes(skb, s, s->bottom, &ipv4);
	return stated && s->bottom + stated == s->top + skb->gso_size;
}

// A program cannot ask which checksum the card is to fill in. If it is the inner one,
// the tunnel's is complete already; but by chance that too may look pending.
static __always_inline bool checksum_in_doubt(struct __sk_buff *skb, const struct stack *s)
{
	return s->inner_sum_pending && load_checksum(skb, s->udp + UDP_CHECKSUM_OFFSET) == s->pseudo_sum;
}

// write_entry follows weigh, and fails only for want of memory. With the UDP checksum
// changed to match, any sum that the card took of the packet stays right.
__noinline int write_entry(struct __sk_buff *skb, const struct stack *s, __u32 offset, __u32 old, __u32 new)
{
	if (!s)
		return false;
	__be32 from = bpf_htonl(old), to = bpf_htonl(new);
	__u32 field = s->udp + UDP_CHECKSUM_OFFSET;
	__u16 checksum = s->udp ? load_checksum(skb, field) : 0;
	if (bpf_skb_store_bytes(skb, offset, &to, sizeof(to), checksum ? 0 : BPF_F_RECOMPUTE_CSUM))
		return false;
	if (!checksum)
		return true;
	// The helper does nothing while any checksum is pending, even the inner one.
	bpf_l4_csum_replace(skb, field, from, to, BPF_F_MARK_MANGLED_0 | sizeof(to));
	bool pending = skb->gso_size || (checksum == s->pseudo_sum && !s->inner_sum_pending);
	if (pending || load_checksum(skb, field) != checksum)
		return true;
	checksum = ~fold((__u64)(__u16)~checksum + ~from + to); // RFC 1624
	if (!checksum)
		checksum = 0xffff;
	bpf_skb_store_bytes(skb, field, &checksum, sizeof(checksum), 0);
	return true;
}
