// How a lane selects packets: the kernel's half of counters.Shape.
#pragma once

#include "packet.h"

#define MAX_PORT_RANGES 16

struct port_ranges {
	__u16 count; // 0 for any port
	struct {
		__u16 first, last;
	} ranges[MAX_PORT_RANGES];
};

struct selection {
	// A packet's fields go through these masks to make its key.
	__u32 src[4], dst[4];
	__u16 src_port, dst_port;
	__u8 proto;
	__u8 version; // 0 if the lane is free
	// A packet with another class is counted apart.
	__u8 class_mask, class;
	struct port_ranges src_ports, dst_ports;
};

struct flow_key {
	__u32 src[4], dst[4];
	__u16 src_port, dst_port;
	__u16 proto;
	__u16 lane;
};

// lane_index bounds an index by a power of two. Without CAP_PERFMON the verifier also
// follows mispredicted branches, on which a comparison bounds nothing.
static __always_inline __u64 lane_index(__u64 number, const __u64 lanes)
{
	asm volatile("" : "+r"(number));
	return number & (lanes - 1);
}

// admits_port is global, so that the verifier goes through its loop once.
__noinline int admits_port(const struct port_ranges *set, __u32 port)
{
	if (!set)
		return false;
	for (__u32 i = 0; i < MAX_PORT_RANGES && i < set->count; i++)
		if (port >= set->ranges[i].first && port <= set->ranges[i].last)
			return true;
	return false;
}

// select_through makes a packet's key, and returns false if no flow of the lane can have it.
static __always_inline bool select_through(const struct selection *s, const struct packet *p, struct flow_key *key)
{
	if (s->version != p->version || (s->src_ports.count && !admits_port(&s->src_ports, p->src_port)) ||
	    (s->dst_ports.count && !admits_port(&s->dst_ports, p->dst_port)))
		return false;
	for (int i = 0; i < 4; i++) {
		key->src[i] = p->src.words[i] & s->src[i];
		key->dst[i] = p->dst.words[i] & s->dst[i];
	}
	key->src_port = p->src_port & s->src_port;
	key->dst_port = p->dst_port & s->dst_port;
	key->proto = p->proto & s->proto;
	return true;
}

static __always_inline bool in_class(const struct selection *s, const struct packet *p)
{
	return (p->dscp & s->class_mask) == s->class;
}
