// Sums of when a block's packets passed: the kernel's half of counters.Arrivals.
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define GAP_BUCKETS 16

struct u128 {
	__u64 high, low;
};

// gap_bounds rise, in ns. Those not in use are the largest number.
struct gap_bounds {
	__u64 upto[GAP_BUCKETS - 1];
};

struct arrival_sums {
	__u64 packets;
	__u64 first, last; // TAI, in ns
	struct u128 times;
	__u64 min_gap, max_gap;
	struct u128 gap_squares;
	__u64 buckets[GAP_BUCKETS];
};

// arrivals is a map's value. Its owner forgets a block by moving to a new round.
struct arrivals {
	struct bpf_spin_lock lock;
	__u32 round;
	struct arrival_sums sums;
};

static __always_inline void add_product(struct u128 *sum, __u64 a, __u64 b)
{
	__u64 a0 = (__u32)a, a1 = a >> 32, b0 = (__u32)b, b1 = b >> 32;
	__u64 lower = a1 * b0 + (a0 * b0 >> 32);
	__u64 upper = a0 * b1 + (__u32)lower;
	__u64 low = a * b;

	sum->low += low;
	sum->high += a1 * b1 + (lower >> 32) + (upper >> 32) + (sum->low < low);
}

static __always_inline void add_gap(struct arrival_sums *s, const struct gap_bounds *bounds, __u64 gap)
{
	int i = 0;

	if (gap < s->min_gap)
		s->min_gap = gap;
	if (gap > s->max_gap)
		s->max_gap = gap;
	add_product(&s->gap_squares, gap, gap);
	while (i < GAP_BUCKETS - 1 && gap > bounds->upto[i])
		i++;
	s->buckets[i]++;
}

// widen takes a time into first..last, and returns by how much that grew. Two CPUs
// may read the clock in one order and take the lock in the other.
static __always_inline __u64 widen(struct arrival_sums *s, __u64 now)
{
	__u64 before = s->last - s->first;

	if (now > s->last)
		s->last = now;
	if (now < s->first)
		s->first = now;
	return s->last - s->first - before;
}

// add_arrival adds one or more wire packets that passed together, at a time from
// bpf_ktime_get_tai_ns. The sums start anew unless *held, their round, is this one.
// The caller holds their lock.
static __always_inline void add_arrival(struct arrival_sums *s, __u32 *held, __u32 round,
					const struct gap_bounds *bounds, __u64 now, __u32 packets)
{
	if (*held != round || !s->packets) {
		*held = round;
		__builtin_memset(s, 0, sizeof(*s));
		s->first = s->last = now;
		s->min_gap = ~0ULL;
	} else {
		add_gap(s, bounds, widen(s, now));
	}
	if (packets > 1) {
		s->min_gap = 0;
		s->buckets[0] += packets - 1;
	}
	s->packets += packets;
	add_product(&s->times, now, packets);
}

static __always_inline void note_arrival(struct arrivals *a, __u32 round, const struct gap_bounds *bounds,
					 __u64 now, __u32 packets)
{
	bpf_spin_lock(&a->lock);
	add_arrival(&a->sums, &a->round, round, bounds, now, packets);
	bpf_spin_unlock(&a->lock);
}
