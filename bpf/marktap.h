// The state of one group of taps, and what a tap does to a packet that it selects.
#pragma once

#include "altmark.h"
#include "arrivals.h"
#include "markbits.h"
#include "markclock.h"
#include "repeat.h"
#include "selection.h"

#define MAX_TAPS 131072
#define MAX_AVERAGING_TAPS 65536
#define MAX_LANES 128
// No upstream interface is taken to have more room than this.
#define USUAL_MTU 1500
#define MAX_TAILS_DUE 64

// As in package mark.
enum role { UPSTREAM = 1, TRANSIT, DOWNSTREAM };
enum method { NO_DELAY, FIRST_PACKET, SINGLE_PACKET, AVERAGE };

// Each lane costs a packet one look-up.
struct lane {
	struct selection selects;
	__u32 ifindex; // 0 for all
	__u32 role;
};

struct settings {
	__u32 colour;
	// A block's round is its number plus its colour's entry here.
	__u32 rounds[2];
	// By side, how many of the lanes to go through.
	__u32 lane_counts[2];
	bool adds_option;
	// A new timetable is written whole before edition selects it.
	__u8 edition;
	struct timetable timetables[2];
	struct gap_bounds bounds;
	struct lane lanes[MAX_LANES];
};

struct bank {
	__u64 packets, bytes, payload_bytes, empty_packets, unmarked;
	__u64 stamp; // TAI, in ns
	__u32 stamp_round;
};

struct tap {
	struct bpf_spin_lock lock;
	__u32 flow_mon_id;
	__u16 loss_mark, delay_mark;
	__u8 method;
	bool opaque, opaque_tunnel;
	// Short packets with no option may be the ends of aggregates that had no room.
	__u16 tails_due;
	__u32 size_class_bytes; // one more than the largest UDP payload
	struct bank banks[BANKS];
	__u64 off_colour[2];
	__u64 fragments, premarked, strays, tails, failures, other_classes;
};

struct tap_arrivals {
	struct bpf_spin_lock lock;
	__u32 rounds[BANKS];
	struct arrival_sums sums[BANKS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct settings);
} group SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_TAPS);
	__type(key, struct flow_key);
	__type(value, struct tap);
} taps SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_AVERAGING_TAPS);
	__type(key, struct flow_key);
	__type(value, struct tap_arrivals);
} averages SEC(".maps");

// A visit is a packet's way through the lanes. A datagram in pieces makes two: its
// first piece bears the marks, and whichever completes it is counted.
struct visit {
	struct packet p;
	__u32 ifindex, came_by; // the latter is 0 for this host's own
	// The marks that it came with, and those that it has been given.
	__u16 marks, given;
	__u32 flow_mon_id;
	// now is TAI in ns, read once a tap has selected the packet; place is that tap's.
	__u64 now;
	struct place place;
	bool has_option, bears_marks, counts;
	// edge is as in struct passage, and named says that a lane with this interface's name has the packet.
	bool edge, named;
	// repeat is known once checked is set.
	bool checked, repeat;
	__u8 side, colour;
};

static __always_inline const struct settings *settings(void)
{
	__u32 only = 0;
	return bpf_map_lookup_elem(&group, &only);
}

static __always_inline bool uses_option(const struct tap *tap) { return tap->loss_mark & ALTMARK_FLAGS; }

// locate sets the place of a packet of a colour, and returns false if it has none.
// As a global function it is verified once.
__noinline int locate(struct visit *v, __u32 colour)
{
	const struct settings *s = settings();
	if (!v || !s)
		return false;
	const struct timetable *t = &s->timetables[*(volatile const __u8 *)&s->edition & 1];
	if (!t->period) {
		__u32 c = (colour == ANY_COLOUR ? v->colour : colour) & 1;
		v->place = (struct place){c, s->rounds[c]};
		return true;
	}
	__u64 block;
	if (!v->now)
		v->now = bpf_ktime_get_tai_ns();
	if (!find_block(t, v->now, colour, &block))
		return false;
	v->place = (struct place){block % BANKS, s->rounds[block & 1] + block};
	return true;
}

// bank_index bounds the packet's bank in a way that the verifier can follow.
static __always_inline __u64 bank_index(const struct visit *v)
{
	__u64 bank = v->place.bank;
	asm volatile("" : "+r"(bank));
	return bank < BANKS ? bank : 0;
}

static __always_inline struct bank *bank_of(const struct visit *v, struct tap *tap) { return &tap->banks[bank_index(v)]; }

// stamp returns true for the one packet of a round that is timed.
static __always_inline bool stamp(const struct visit *v, struct tap *tap)
{
	struct bank *bank = bank_of(v, tap);
	__u32 round = v->place.round;
	if (bank->stamp_round == round)
		return false;
	__u64 now = bpf_ktime_get_tai_ns();
	bpf_spin_lock(&tap->lock);
	bool first = bank->stamp_round != round;
	if (first) {
		bank->stamp = now;
		bank->stamp_round = round;
	}
	bpf_spin_unlock(&tap->lock);
	return first;
}

static __always_inline __u32 marks_to_give(const struct visit *v, struct tap *tap)
{
	__u32 marks = v->place.bank & 1 ? tap->loss_mark : 0;
	return tap->method == SINGLE_PACKET && stamp(v, tap) ? marks | tap->delay_mark : marks;
}

// Each of the next four returns whether the packet has a place to be counted in.

static __always_inline bool give_option(struct __sk_buff *skb, struct visit *v, struct tap *tap)
{
	if (!v->counts || !locate(v, ANY_COLOUR))
		return false;
	if (!insert_altmark(skb, &v->p)) {
		__sync_fetch_and_add(&bank_of(v, tap)->unmarked, v->p.packets);
		return false;
	}
	fill_altmark(skb, v->p.ip_offset, tap->flow_mon_id, marks_to_give(v, tap));
	return true;
}

static __always_inline bool give_bits(struct __sk_buff *skb, struct visit *v, struct tap *tap)
{
	__u32 mine = tap->loss_mark | tap->delay_mark;
	if (!v->bears_marks) // the colour may have changed since the first piece
		return locate(v, tap->loss_mark & DSCP_MARKS ? !!(v->marks & tap->loss_mark) : ANY_COLOUR);
	if (!locate(v, ANY_COLOUR))
		return false;
	__u32 marks = marks_to_give(v, tap);
	if (v->marks & mine)
		__sync_fetch_and_add(&tap->premarked, 1);
	if ((v->marks & mine) != marks && !write_marks(skb, &v->p, mine, marks))
		__sync_fetch_and_add(&tap->failures, 1);
	v->given = (v->given & ~mine) | marks;
	return true;
}

// note_optionless tells a packet that never had room from one whose option was wiped.
static __always_inline bool note_optionless(struct __sk_buff *skb, const struct packet *p, struct tap *tap)
{
	struct ipv6_link link;
	// BIG TCP, with no length, may have put a header of its own before the option.
	if (p->fragment || p->opaque || p->tunnelled || !load_link(skb, p->ip_offset, &link) || (link.next == IPPROTO_HOPOPTS && link.payload_length))
		return false;
	bool roomless = link.payload_length && (marked_length(p) > USUAL_MTU || marked_length(p) > interface_mtu(skb));
	bpf_spin_lock(&tap->lock);
	if (roomless) {
		tap->tails_due += tap->tails_due < MAX_TAILS_DUE;
	} else if (tap->tails_due && p->packets == 1) {
		tap->tails_due--;
		tap->tails++;
	} else {
		tap->strays++;
	}
	bpf_spin_unlock(&tap->lock);
	return false;
}

static __always_inline bool take_marks(struct __sk_buff *skb, struct visit *v, struct tap *tap, bool clear)
{
	__u32 c = v->marks & tap->loss_mark ? 1 : 0, mine = tap->loss_mark | tap->delay_mark;
	if (uses_option(tap) && (!v->has_option || v->flow_mon_id != tap->flow_mon_id))
		return !v->has_option && note_optionless(skb, &v->p, tap);
	bool placed = locate(v, c);
	if (!placed)
		__sync_fetch_and_add(c ? &tap->off_colour[1] : &tap->off_colour[0], 1);
	if (!v->bears_marks)
		return placed;
	if (v->p.fragment && mine & IPV4_FLAG_MARK)
		__sync_fetch_and_add(&tap->fragments, 1);
	if (placed && v->marks & tap->delay_mark)
		stamp(v, tap);
	// A mark that cannot be cleared harms no count.
	if (clear && uses_option(tap))
		remove_altmark(skb, v->p.ip_offset);
	else if (clear && v->marks & mine)
		write_marks(skb, &v->p, mine, 0);
	return placed;
}

static __always_inline void count(const struct visit *v, struct tap *tap)
{
	const struct packet *p = &v->p;
	struct bank *bank = bank_of(v, tap);
	bpf_spin_lock(&tap->lock);
	bank->packets += p->packets;
	bank->bytes += p->bytes - (v->has_option ? p->packets * ALTMARK_BYTES : 0);
	bank->payload_bytes += p->payload_bytes;
	bank->empty_packets += is_empty(p);
	tap->opaque |= p->opaque;
	tap->opaque_tunnel |= p->opaque && p->tunnelled;
	if (p->proto == IPPROTO_UDP && p->largest_payload >= tap->size_class_bytes)
		tap->size_class_bytes = p->largest_payload + 1;
	bpf_spin_unlock(&tap->lock);
}
