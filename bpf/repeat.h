// Tells a packet from the copies that a host makes of it, as when a bridge floods it or
// a filter mirrors or redirects it. A copy follows at once and on the same processor, has
// the same contents, and crosses another interface.
#pragma once

#include "packet.h"

// Far longer than a copy takes to follow, and a few ticks of the coarse clock.
#define REPEAT_NS 50000000

struct latest {
	__u64 fingerprint, at_ns;
	// The interfaces that the packet was first and last seen on. One that comes
	// by either again is the next of a row of equal packets.
	__u32 first, last;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 2);
	__type(key, __u32); // a side
	__type(value, struct latest);
} latest_packets SEC(".maps");

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15ULL;
	return hash ^ hash >> 32;
}

// is_repeat is called once for each packet that a flow selects.
__noinline int is_repeat(struct __sk_buff *skb, const struct packet *p, __u32 side)
{
	struct latest *latest = bpf_map_lookup_elem(&latest_packets, &side);
	if (!p || !latest)
		return false;
	// These hold a checksum or a sequence number. A short packet may lack the second.
	__u32 start = 0;
	__u64 more = 0;
	LOAD(skb, p->transport_offset + 4, USUAL_TRANSPORT_OFFSET + 4, &start);
	LOAD(skb, p->transport_offset + 8, USUAL_TRANSPORT_OFFSET + 8, &more);
	__u64 hash = mix(mix(more, (__u64)start << 32 | p->bytes), (__u64)p->piece.id << 32 | (__u32)p->src_port << 16 | p->dst_port);
	hash = mix(hash, (__u64)(p->src.words[0] ^ p->src.words[3]) << 32 | (p->dst.words[0] ^ p->dst.words[3]));
	hash += p->piece.offset;

	__u64 now = bpf_ktime_get_coarse_ns();
	__u32 here = skb->ifindex;
	bool repeat = hash == latest->fingerprint && here != latest->first && here != latest->last && now - latest->at_ns < REPEAT_NS;
	latest->last = here;
	if (!repeat) {
		latest->fingerprint = hash;
		latest->at_ns = now;
		latest->first = here;
	}
	return repeat;
}
