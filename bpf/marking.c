//go:build ignore

// The stage that colours, counts and clears the packets of one group of taps.
#include "datagram.h"
#include "marktap.h"

#define FPM_PORT 8642

// Most taps have a packet at the host's edge. One that names an interface has it there instead.
static __always_inline bool works_at_edge(const struct lane *lane) { return lane->role == TRANSIT || !lane->ifindex; }

// A transit tap waits for the way out, since only there is it sure that a packet is
// forwarded. It goes by the interface that the packet came in on.
static __always_inline bool serves(const struct lane *lane, const struct visit *v)
{
	if ((lane->role == DOWNSTREAM) != (v->side == RECEIVING) || !(works_at_edge(lane) ? v->edge : v->named))
		return false;
	__u32 ifindex = lane->role == TRANSIT ? v->came_by : v->ifindex;
	return ifindex && (!lane->ifindex || lane->ifindex == ifindex);
}

static __always_inline bool is_copy(struct __sk_buff *skb, struct visit *v)
{
	if (!v->checked)
		v->repeat = is_repeat(skb, &v->p, v->side);
	v->checked = true;
	return v->repeat;
}

// Global functions are verified once, however many paths lead to them.
__noinline int note_average(const struct flow_key *key, const struct visit *v)
{
	const struct settings *s = settings();
	if (!key || !v || !s)
		return 0;
	struct flow_key copy = *key; // Linux 6.1 takes no key from a global function's argument
	struct tap_arrivals *a = bpf_map_lookup_elem(&averages, &copy);
	if (!a)
		return 0;
	__u64 bank = bank_index(v), now = bpf_ktime_get_tai_ns();
	bpf_spin_lock(&a->lock);
	add_arrival(&a->sums[bank], &a->rounds[bank], v->place.round, &s->bounds, now, v->p.packets);
	bpf_spin_unlock(&a->lock);
	return 0;
}

__noinline int visit_lane(struct __sk_buff *skb, struct visit *v, __u64 number)
{
	const struct settings *s = settings();
	if (!v || !s || number >= MAX_LANES)
		return 0;
	const struct lane *lane = &s->lanes[lane_index(number, MAX_LANES)];
	struct flow_key key = {.lane = number};
	if (!serves(lane, v) || !select_through(&lane->selects, &v->p, &key))
		return 0;
	struct tap *tap = bpf_map_lookup_elem(&taps, &key);
	if (!tap || (works_at_edge(lane) && is_copy(skb, v)))
		return 0;
	if (!in_class(&lane->selects, &v->p)) {
		if (v->counts)
			__sync_fetch_and_add(&tap->other_classes, v->p.packets);
		return 0;
	}

	bool placed;
	if (lane->role != UPSTREAM)
		placed = take_marks(skb, v, tap, lane->role == DOWNSTREAM);
	else
		placed = uses_option(tap) ? give_option(skb, v, tap) : give_bits(skb, v, tap);
	if (!placed || !v->counts)
		return 0;
	if (tap->method == AVERAGE)
		note_average(&key, v);
	else if (tap->method == FIRST_PACKET)
		stamp(v, tap);
	count(v, tap);
	return 0;
}

__noinline int visit_lanes(struct __sk_buff *skb, struct visit *v, __u32 lanes)
{
	if (!v || (v->p.proto == IPPROTO_UDP && (v->p.src_port == FPM_PORT || v->p.dst_port == FPM_PORT)))
		return 0;
	for (__u32 i = 0; i < MAX_LANES && i < lanes; i++)
		visit_lane(skb, v, i);
	return 0;
}

static __always_inline void read_marks(struct __sk_buff *skb, struct visit *v)
{
	struct altmark option;
	v->marks = v->p.dscp;
	if (v->p.version == 4) {
		v->marks |= ipv4_flag_mark(skb, &v->p);
	} else if (!v->p.fragment && load_altmark(skb, v->p.ip_offset, &option)) {
		v->has_option = true;
		v->flow_mon_id = bpf_ntohl(option.data) >> ALTMARK_ID_SHIFT;
		v->marks |= bpf_ntohl(option.data) & ALTMARK_FLAGS;
	}
	v->given = v->marks;
}

static __always_inline int mark(struct __sk_buff *skb, const enum side side)
{
	const struct settings *s = settings();
	const struct passage *passage = this_passage();
	if (!s || !passage)
		return pass_on(skb, side);
	__u32 lanes = s->lane_counts[side];
	bool listens = side == RECEIVING && s->adds_option && skb->protocol == bpf_htons(ETH_P_IPV6);
	struct visit v = {.side = side, .colour = s->colour, .ifindex = skb->ifindex, .came_by = skb->ingress_ifindex};
	v.edge = passage->edge;
	v.named = passage->own || passage->port;
	if ((!lanes && !listens) || !parse_packet(skb, &v.p))
		return pass_on(skb, side);
	if (listens) { // the group is upstream, so it has no lanes on this side
		if (v.p.proto == IPPROTO_ICMPV6 && !v.p.fragment)
			learn_path_mtu(skb, &v.p);
		return pass_on(skb, side);
	}

	if (!v.p.piece.offset) {
		v.bears_marks = true;
		v.counts = !v.p.fragment;
		read_marks(skb, &v);
		visit_lanes(skb, &v, lanes);
		v.p.dscp = v.given & DSCP_MARKS;
	}
	if (v.p.fragment && whole_datagram(&v.p, side)) {
		v.bears_marks = false;
		v.counts = true;
		v.marks = v.p.dscp;
		visit_lanes(skb, &v, lanes);
	}
	return pass_on(skb, side);
}

SEC("tc") int mark_sent(struct __sk_buff *skb) { return mark(skb, SENDING); }

SEC("tc") int mark_received(struct __sk_buff *skb) { return mark(skb, RECEIVING); }
