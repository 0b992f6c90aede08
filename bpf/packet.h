// Parses a packet, and works out what it amounts to on the wire.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "stage.h"

#define UDP_HEADER_BYTES 8
#define SCTP_HEADER_BYTES 12
#define MIN_TCP_HEADER_BYTES 20
#define MAX_EXTENSION_HEADERS 8
#define FRAGMENT_HEADER_BYTES 8
#define JUMBO_HEADER_BYTES 8
// The most that lies between a tunnel's UDP or IP header and the inner IP header.
#define MAX_TUNNEL_BYTES 64
// What a marking option or a tag may add to a packet that fills the MTU.
#define MTU_SLACK_BYTES 8

// Where the headers start in a plain IPv4 packet on Ethernet.
#define USUAL_IP_OFFSET ETH_HLEN
#define USUAL_TRANSPORT_OFFSET (ETH_HLEN + sizeof(struct iphdr))

// LOAD fills *to from the packet, and is false if that is too short. At the usual offset
// it spares the call of a helper. That offset must be a constant: without CAP_PERFMON,
// no variable may be added to a packet pointer.
#define LOAD(skb, offset, usual, to)                                                       \
	({                                                                                 \
		const typeof(*(to)) *at = (void *)(long)(skb)->data + (usual);             \
		bool direct = (offset) == (usual) && (void *)(at + 1) <= (void *)(long)(skb)->data_end; \
		if (direct)                                                                \
			*(to) = *at;                                                       \
		direct || !bpf_skb_load_bytes(skb, offset, to, sizeof(*(to)));             \
	})

struct address {
	__be32 words[4]; // IPv4 fills the first, and leaves the rest zero
};

// Where a fragment lies in its datagram.
struct piece {
	__u32 id;
	__u16 offset, bytes;
	// The IP headers that every piece repeats, less IPv6's fragment header.
	__u16 header_bytes;
	bool more;
};

struct packet {
	struct address src, dst;
	// In host order. Zero if the protocol has none, and in any piece but the first.
	__u16 src_port, dst_port;
	__u8 version; // 4 or 6
	__u8 proto;   // after IPv6's extension headers
	__u8 dscp;
	bool fragment;
	struct piece piece;

	// From the start of the skb's data.
	__u16 ip_offset, transport_offset;
	// The IP headers with their options, and a UDP, TCP or SCTP header, of one wire packet.
	__u16 header_bytes;
	// opaque: an aggregate that cannot be taken apart, such as SCTP's.
	// tunnelled: an aggregate of a tunnel's, whose segments each repeat the inner headers.
	bool opaque, tunnelled;

	// What is on the wire. A fragment has these from whole_datagram.
	__u32 packets, bytes, payload_bytes;
	__u32 largest_payload;
};

// Each parse_ip function returns the length from the IP header on, or 0 for a bad
// header. BIG TCP leaves the length field zero.
static __always_inline __u32 parse_ipv4(struct __sk_buff *skb, struct packet *p)
{
	struct iphdr ip;
	if (!LOAD(skb, p->ip_offset, USUAL_IP_OFFSET, &ip) || ip.version != 4 || ip.ihl < 5)
		return 0;
	p->version = 4;
	p->src.words[0] = ip.saddr;
	p->dst.words[0] = ip.daddr;
	p->proto = ip.protocol;
	p->dscp = ip.tos >> 2;
	p->header_bytes = ip.ihl * 4;
	p->transport_offset = p->ip_offset + p->header_bytes;

	__u16 place = bpf_ntohs(ip.frag_off);
	p->piece.id = ip.id;
	p->piece.offset = place << 3;
	p->piece.more = place >> 13 & 1;
	p->piece.header_bytes = p->header_bytes;
	p->fragment = place & 0x3fff;
	return !ip.tot_len && skb->gso_size ? skb->len - p->ip_offset : bpf_ntohs(ip.tot_len);
}

static __always_inline bool is_extension(__u8 proto)
{
	return proto == IPPROTO_HOPOPTS || proto == IPPROTO_ROUTING || proto == IPPROTO_FRAGMENT ||
	       proto == IPPROTO_DSTOPTS;
}

// skip_extension steps over one extension header. It is a global function so that
// the verifier goes through it once, and not once for each path to it.
__noinline int skip_extension(struct __sk_buff *skb, struct packet *p)
{
	struct {
		__u8 next, length;
		__be16 place;
		__be32 id;
	} header;
	if (!p || bpf_skb_load_bytes(skb, p->transport_offset, &header, sizeof(header)))
		return false;
	if (p->proto == IPPROTO_FRAGMENT) {
		__u16 place = bpf_ntohs(header.place);
		p->piece.id = header.id;
		p->piece.offset = place & ~7;
		p->piece.more = place & 1;
		p->piece.header_bytes = p->header_bytes;
		p->fragment = true;
		p->transport_offset += FRAGMENT_HEADER_BYTES;
	} else {
		p->header_bytes += (header.length + 1) * 8;
		p->transport_offset += (header.length + 1) * 8;
	}
	p->proto = header.next;
	return true;
}

static __always_inline __u32 parse_ipv6(struct __sk_buff *skb, struct packet *p)
{
	struct ipv6hdr ip;
	if (bpf_skb_load_bytes(skb, p->ip_offset, &ip, sizeof(ip)) || ip.version != 6)
		return 0;
	p->version = 6;
	__builtin_memcpy(&p->src, &ip.saddr, sizeof(p->src));
	__builtin_memcpy(&p->dst, &ip.daddr, sizeof(p->dst));
	p->proto = ip.nexthdr;
	p->dscp = ip.priority << 2 | ip.flow_lbl[0] >> 6;
	p->header_bytes = sizeof(ip);
	p->transport_offset = p->ip_offset + sizeof(ip);
	for (int i = 0; is_extension(p->proto) && !p->piece.offset; i++)
		if (i == MAX_EXTENSION_HEADERS || !skip_extension(skb, p))
			return 0;

	if (ip.payload_len || !skb->gso_size)
		return sizeof(ip) + bpf_ntohs(ip.payload_len);
	if (ip.nexthdr != IPPROTO_HOPOPTS)
		return skb->len - p->ip_offset;
	// BIG TCP's jumbo option never reaches the wire.
	p->header_bytes -= JUMBO_HEADER_BYTES;
	return skb->len - p->ip_offset - JUMBO_HEADER_BYTES;
}

static __always_inline bool parse_transport(struct __sk_buff *skb, struct packet *p)
{
	struct {
		__be16 src, dst;
	} ports;
	if (p->proto != IPPROTO_UDP && p->proto != IPPROTO_TCP && p->proto != IPPROTO_SCTP)
		return true;
	if (!LOAD(skb, p->transport_offset, USUAL_TRANSPORT_OFFSET, &ports))
		return false;
	p->src_port = bpf_ntohs(ports.src);
	p->dst_port = bpf_ntohs(ports.dst);
	if (p->proto == IPPROTO_UDP)
		p->header_bytes += UDP_HEADER_BYTES;
	if (p->proto == IPPROTO_SCTP)
		p->header_bytes += SCTP_HEADER_BYTES;
	if (p->proto != IPPROTO_TCP)
		return true;
	__u8 data_offset;
	if (!LOAD(skb, p->transport_offset + 12, USUAL_TRANSPORT_OFFSET + 12, &data_offset))
		return false;
	__u16 tcp_bytes = (data_offset >> 4) * 4;
	p->header_bytes += tcp_bytes;
	return tcp_bytes >= MIN_TCP_HEADER_BYTES;
}

// set_length makes p one wire packet. It fails if the headers do not fit.
static __always_inline bool set_length(struct packet *p, __u32 bytes)
{
	p->packets = 1;
	p->bytes = bytes;
	p->payload_bytes = p->largest_payload = bytes - p->header_bytes;
	return bytes >= p->header_bytes;
}

// The segments come from gso_size, since gso_segs is 0 in a packet from a virtual
// machine and in one that a program has resized.
static __always_inline void count_segments(struct __sk_buff *skb, struct packet *p)
{
	__u32 size = skb->gso_size, stated = skb->gso_segs;
	if (!size)
		return;
	p->opaque = p->proto != IPPROTO_TCP && p->proto != IPPROTO_UDP;
	p->tunnelled = p->opaque && p->proto != IPPROTO_SCTP;
	if (p->opaque || p->payload_bytes <= size)
		return;
	p->packets = (p->payload_bytes + size - 1) / size;
	p->bytes += (p->packets - 1) * p->header_bytes;
	p->largest_payload = size;
	// In a UDP tunnel, the size leaves out the inner headers.
	p->opaque = p->tunnelled = p->proto == IPPROTO_UDP && stated && stated != p->packets;
}

// parse_at fills p, and returns false for a packet that is cut short or malformed.
static __always_inline bool parse_at(struct __sk_buff *skb, struct packet *p, __u32 offset, bool ipv4)
{
	__builtin_memset(p, 0, sizeof(*p));
	p->ip_offset = offset;
	__u32 bytes = ipv4 ? parse_ipv4(skb, p) : parse_ipv6(skb, p);
	if (bytes < p->header_bytes || !bytes || bytes > skb->len - p->ip_offset)
		return false;
	if (!p->piece.offset && !parse_transport(skb, p))
		return false;
	if (p->fragment) {
		p->piece.bytes = bytes - p->piece.header_bytes - (p->version == 6 ? FRAGMENT_HEADER_BYTES : 0);
		return true;
	}
	if (!set_length(p, bytes))
		return false;
	count_segments(skb, p);
	return true;
}

// inner_header_bytes returns the length of the IP and TCP or UDP headers at an offset, if
// a packet starts there that takes up just the rest of the aggregate. Otherwise it is 0.
__noinline int inner_header_bytes(struct __sk_buff *skb, __u32 offset, __u32 rest)
{
	struct {
		__u8 version, class;
		__be16 ipv4_length, ipv6_length;
		__u8 ipv6_proto, unused[2], ipv4_proto;
	} ip;
	if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
		return 0;
	__u32 bytes, proto;
	if (ip.version >> 4 == 4 && bpf_ntohs(ip.ipv4_length) == rest) {
		bytes = (ip.version & 0xf) * 4;
		proto = ip.ipv4_proto;
	} else if (ip.version >> 4 == 6 && bpf_ntohs(ip.ipv6_length) + sizeof(struct ipv6hdr) == rest) {
		bytes = sizeof(struct ipv6hdr);
		proto = ip.ipv6_proto;
	} else {
		return 0;
	}
	if (proto == IPPROTO_UDP)
		return bytes + UDP_HEADER_BYTES;
	if (proto != IPPROTO_TCP || bpf_skb_load_bytes(skb, offset + bytes + 12, &ip.version, 1))
		return 0;
	return bytes + (ip.version >> 4) * 4;
}

// unwrap counts the segments of a tunnel's aggregate. Tunnels have many kinds of header,
// so it looks for the inner packet by its length, which no lone datagram's can equal.
static __always_inline void unwrap(struct __sk_buff *skb, struct packet *p)
{
	__u32 start = p->transport_offset + (p->proto == IPPROTO_UDP ? UDP_HEADER_BYTES : 0), repeated = 0;
	for (__u32 skip = 0; skip < MAX_TUNNEL_BYTES && !repeated; skip += 2) {
		__u32 inner = inner_header_bytes(skb, start + skip, p->payload_bytes - skip);
		if (inner)
			repeated = skip + inner;
	}
	__u32 size = skb->gso_size;
	if (!repeated || repeated >= p->payload_bytes || !size)
		return;
	__u32 data = p->payload_bytes - repeated;
	p->packets = (data + size - 1) / size;
	p->payload_bytes = data + p->packets * repeated;
	p->bytes = p->payload_bytes + p->packets * p->header_bytes;
	p->largest_payload = repeated + (data < size ? data : size);
	p->opaque = false;
	p->tunnelled = true;
}

// weigh_aggregate finishes what parse_at makes of a packet's size.
__noinline int weigh_aggregate(struct __sk_buff *skb, struct packet *p, __u32 mtu)
{
	if (!p || p->fragment)
		return 0;
	// Some virtual cards merge TCP segments, and do not say of which size.
	if (!skb->gso_size)
		p->opaque = p->proto == IPPROTO_TCP && p->bytes > mtu + MTU_SLACK_BYTES;
	else if (p->proto != IPPROTO_TCP && p->proto != IPPROTO_SCTP)
		unwrap(skb, p);
	return 0;
}

// parse_packet takes the outermost header, and returns false unless that is IP.
__noinline int parse_packet(struct __sk_buff *skb, struct packet *p)
{
	const struct passage *passage = this_passage();
	if (!p || !passage || !is_ip(skb) || !parse_at(skb, p, passage->ip_offset, skb->protocol == bpf_htons(ETH_P_IP)))
		return false;
	if (skb->gso_size || p->bytes > passage->mtu)
		weigh_aggregate(skb, p, passage->mtu);
	return true;
}

// is_empty reports a packet with no payload, such as a bare acknowledgement.
static __always_inline bool is_empty(const struct packet *p) { return !p->payload_bytes; }
