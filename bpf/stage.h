// A stage is a pair of programs, one for each side, in a chain of tail calls that
// starts in entry.c. The kernel empties the chain when the process ends, however
// that happens, so a filter that outlives it does nothing.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// As counters.Side: egress and ingress.
enum side { SENDING, RECEIVING };

// What entry.c knows of the packet at hand. It is not in skb->cb, where other programs
// keep words of their own. No other packet comes by on a processor until the stages are done.
struct passage {
	__u32 mtu;
	// Of the IP header or the top label.
	__u16 ip_offset;
	// edge: the packet is entering or leaving the host. own: it belongs to this interface,
	// and not to one that is stacked on it or to another host. port: the interface is a bridge's.
	bool edge, own, port;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct passage);
} passages SEC(".maps");

static __always_inline struct passage *this_passage(void)
{
	__u32 only = 0;
	return bpf_map_lookup_elem(&passages, &only);
}

// The same value as TCX_NEXT: other programs and filters see the packet next.
#define LEAVE TC_ACT_UNSPEC

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 2);
	__type(key, __u32);
	__type(value, __u32);
} next_stage SEC(".maps");

// Stages get IP packets, and MPLS on Ethernet.
static __always_inline bool is_ip(const struct __sk_buff *skb)
{
	return skb->protocol == bpf_htons(ETH_P_IP) || skb->protocol == bpf_htons(ETH_P_IPV6);
}

// Every path through a stage's program ends in `return pass_on(skb, side)`.
static __always_inline int pass_on(struct __sk_buff *skb, const enum side side)
{
	bpf_tail_call(skb, &next_stage, side);
	return LEAVE;
}
