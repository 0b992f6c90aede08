// How the clock and a packet's colour choose its block: the kernel's half of mark.Timetable.
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#define BANKS 6

// Times are in ns.
struct timetable {
	// shift, added to TAI, gives true time.
	__u64 shift;
	__u64 period; // 0 if there is no timetable, and each colour is its own bank
	__u64 early, late;
	__u64 first, last;
};

// place is where a packet is counted. Its times count only in their own round.
struct place {
	__u32 bank, round;
};

// ANY_COLOUR asks for the block that is under way.
#define ANY_COLOUR 2

// find_block returns false if no window of the colour is open.
static __always_inline bool find_block(const struct timetable *t, __u64 tai, __u32 colour, __u64 *block)
{
	__u64 now = tai + t->shift, n = now / t->period, into = now - n * t->period;
	if (colour != ANY_COLOUR && colour != (n & 1)) {
		if (into < t->late)
			n--;
		else if (into >= t->period - t->early)
			n++;
		else
			return false;
	}
	*block = n;
	return n >= t->first && n <= t->last;
}
