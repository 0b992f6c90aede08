//go:build ignore

// The stage that counts flows for active FPM, and lets FM packets cut the counts.
#include "datagram.h"
#include "repeat.h"
#include "selection.h"

#define MAX_POINTS 65536
#define MAX_LANES 64
#define FM_FIRST_BYTE 0x13 // version and type

// Each lane costs a packet one look-up.
struct lane {
	struct selection selects;
	__u32 responder_port;
};

struct lanes {
	struct lane lanes[MAX_LANES];
	// Last, because without CAP_PERFMON a pointer may not step to the end of a value.
	__u32 count;
};

struct totals {
	__u64 packets, bytes, payload_bytes;
	__u64 empty_packets, other_classes;
	// opaque_tunnels are among opaque_aggregates.
	__u32 opaque_aggregates, opaque_tunnels;
	__u32 size_class_bytes; // one more than the largest UDP payload
};

struct tally {
	struct bpf_spin_lock lock;
	__u32 fms;
	struct totals live, at_fm;
};

struct fm_identity {
	struct address peer;
	__u16 peer_port, local_port, flow_id;
	__u8 version, side;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 2);
	__type(key, __u32); // a side
	__type(value, struct lanes);
} side_lanes SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_POINTS);
	__type(key, struct flow_key); // its lane is MAX_LANES more when receiving
	__type(value, struct tally);
} tallies SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_POINTS);
	__type(key, struct fm_identity);
	__type(value, struct flow_key);
} fms SEC(".maps");

struct visit {
	struct packet p;
	__u32 side;
	// repeat is known once checked is set.
	bool checked, repeat;
};

static __always_inline bool is_copy(struct __sk_buff *skb, struct visit *v)
{
	if (!v->checked)
		v->repeat = is_repeat(skb, &v->p, v->side);
	v->checked = true;
	return v->repeat;
}

static __always_inline void cut_if_fm(struct __sk_buff *skb, struct visit *v, const enum side side)
{
	const struct packet *p = &v->p;
	struct {
		__u8 first_byte, second_byte;
		__be16 flow_id;
	} fm;
	if (p->proto != IPPROTO_UDP || p->piece.offset ||
	    !LOAD(skb, p->transport_offset + UDP_HEADER_BYTES, USUAL_TRANSPORT_OFFSET + UDP_HEADER_BYTES, &fm) ||
	    fm.first_byte != FM_FIRST_BYTE)
		return;
	struct fm_identity identity = {
		.peer = side == SENDING ? p->dst : p->src,
		.peer_port = side == SENDING ? p->dst_port : p->src_port,
		.local_port = side == SENDING ? p->src_port : p->dst_port,
		.flow_id = bpf_ntohs(fm.flow_id),
		.version = p->version,
		.side = side,
	};
	struct flow_key *key = bpf_map_lookup_elem(&fms, &identity);
	struct tally *tally = key ? bpf_map_lookup_elem(&tallies, key) : NULL;
	if (!tally || is_copy(skb, v))
		return;
	bpf_spin_lock(&tally->lock);
	tally->at_fm = tally->live;
	tally->fms++;
	bpf_spin_unlock(&tally->lock);
}

static __always_inline void add(struct totals *to, const struct packet *p)
{
	to->packets += p->packets;
	to->bytes += p->bytes;
	to->payload_bytes += p->payload_bytes;
	to->empty_packets += is_empty(p);
	to->opaque_aggregates += p->opaque;
	to->opaque_tunnels += p->opaque && p->tunnelled;
	if (p->proto == IPPROTO_UDP && p->largest_payload >= to->size_class_bytes)
		to->size_class_bytes = p->largest_payload + 1;
}

// count_in_lane is global, so that the verifier goes through it once for all lanes.
__noinline int count_in_lane(struct __sk_buff *skb, struct visit *v, const struct lane *lane, __u32 number)
{
	if (!v || !lane)
		return 0;
	const struct packet *p = &v->p;
	__u16 fpm = lane->responder_port;
	struct flow_key key = {.lane = number};
	if ((fpm && p->proto == IPPROTO_UDP && (p->src_port == fpm || p->dst_port == fpm)) || !select_through(&lane->selects, p, &key))
		return 0;
	struct tally *tally = bpf_map_lookup_elem(&tallies, &key);
	if (!tally || is_copy(skb, v))
		return 0;
	bpf_spin_lock(&tally->lock);
	if (in_class(&lane->selects, p))
		add(&tally->live, p);
	else
		tally->live.other_classes += p->packets;
	bpf_spin_unlock(&tally->lock);
	return 0;
}

static __always_inline int count(struct __sk_buff *skb, const enum side side)
{
	__u32 key = side;
	const struct lanes *in_use = bpf_map_lookup_elem(&side_lanes, &key);
	const struct passage *passage = this_passage();
	struct visit v = {.side = side};
	if (!in_use || !in_use->count || !passage || !passage->edge || !parse_packet(skb, &v.p))
		return pass_on(skb, side);
	cut_if_fm(skb, &v, side);
	if (!v.p.fragment || whole_datagram(&v.p, side))
		for (__u32 i = 0; i < MAX_LANES && i < in_use->count; i++)
			count_in_lane(skb, &v, &in_use->lanes[lane_index(i, MAX_LANES)], side * MAX_LANES + i);
	return pass_on(skb, side);
}

SEC("tc") int count_sent(struct __sk_buff *skb) { return count(skb, SENDING); }

SEC("tc") int count_received(struct __sk_buff *skb) { return count(skb, RECEIVING); }
