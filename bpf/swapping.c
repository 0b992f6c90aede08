//go:build ignore

// The stage that swaps labels for their synonyms and back, and counts them.
#include "arrivals.h"
#include "labels.h"

#define MAX_SYNONYMS 16384
#define MAX_DEPTH 4 // as sfl.MaxDepth
#define MAX_STEPS 40 // as sfl.MaxSteps
#define MAX_SEGMENTS 128 // the kernel's UDP_MAX_SEGMENTS
#define TRAFFIC_CLASSES 8
#define SECOND 1000000000

// The channel types of RFC 6374 and RFC 9571, each in a whole header.
#define ACH(type) (0x10000000 | (type))
#define ACH_RESERVED 0x00ff0000

struct swap_key {
	__u32 interface; // a value of the map of interfaces
	__u32 label;
	// The rest is zero on the way in.
	__u32 above[MAX_DEPTH];
	struct address tunnel;
	__u8 depth, version;
	__u16 sending;
};

struct swap {
	__u32 label;
	__u32 synonym; // the key of its tally, timing and arrivals
};

// A swap to this label, which no entry can hold, has the key of a timetable as its synonym.
#define BY_TIMETABLE 0xffffffff

// As sfl.Timetable. Times are TAI, in ns.
struct timetable {
	__u32 id; // its own key
	__u32 count;
	__u64 start, cycle, cycles;
	struct swap before;
	struct {
		__u64 after;
		struct swap swap;
	} steps[MAX_STEPS];
};

struct tally {
	struct bpf_spin_lock lock;
	struct {
		__u64 packets, octets;
	} classes[TRAFFIC_CLASSES];
	__u64 aggregates;
	__u64 latest; // TAI, in ns, if it is timed
};

struct timing {
	__u32 round;
	__u64 sample_gap, tai_offset; // in ns
	struct gap_bounds bounds;
};

// An update replaces an element whole, so a packet never sees half of one.
#define TABLE(name, key_type, value_type)              \
	struct {                                       \
		__uint(type, BPF_MAP_TYPE_HASH);       \
		__uint(map_flags, BPF_F_NO_PREALLOC);  \
		__uint(max_entries, MAX_SYNONYMS);     \
		__type(key, key_type);                 \
		__type(value, value_type);             \
	} name SEC(".maps")

// By index, a number for the interface's name, which outlasts the interface.
TABLE(interfaces, __u32, __u32);
TABLE(swaps, struct swap_key, struct swap);
TABLE(timetables, __u32, struct timetable);
TABLE(tallies, __u32, struct tally);
TABLE(timings, __u32, struct timing);
TABLE(timed, __u32, struct arrivals);

struct visit {
	struct stack stack;
	struct swap_key key;
	// The next entry is an entropy label: a hash, which may equal any other (RFC 6790).
	bool entropy;
};

enum outcome { GO_DEEPER, DONE, QUERY };

// The receive time, where the kernel took one, is nearer the wire and is what captures show.
static __always_inline __u64 passing_time(struct __sk_buff *skb, const struct visit *v, const struct timing *timing)
{
	__u64 now = bpf_ktime_get_tai_ns(), received = skb->tstamp + timing->tai_offset;
	return !v->key.sending && now - received < SECOND ? received : now;
}

__noinline int count_entry(struct __sk_buff *skb, const struct visit *v, __u32 synonym, __u32 offset, __u32 entry)
{
	struct tally *tally = bpf_map_lookup_elem(&tallies, &synonym);
	if (!v || !tally)
		return 0;
	const struct timing *timing = bpf_map_lookup_elem(&timings, &synonym);
	const struct stack *s = &v->stack;
	__u64 now = timing ? passing_time(skb, v, timing) : 0;
	__u32 class = (entry & MPLS_LS_TC_MASK) >> MPLS_LS_TC_SHIFT;
	// Padding is left out only where nftables can do the same, so that the two agree.
	__u32 octets = is_bottom(entry) ? s->bytes - s->padding : s->bytes + s->packets * (s->bottom - offset - ENTRY_BYTES);

	bpf_spin_lock(&tally->lock);
	tally->classes[class].packets += s->packets;
	tally->classes[class].octets += octets;
	tally->aggregates += s->opaque;
	__u64 gap = now > tally->latest ? now - tally->latest : 0;
	tally->latest += gap;
	bpf_spin_unlock(&tally->lock);

	if (!timing || gap < timing->sample_gap)
		return 0;
	struct arrivals *arrivals = bpf_map_lookup_elem(&timed, &synonym);
	if (arrivals)
		note_arrival(arrivals, timing->round, &timing->bounds, now, timing->sample_gap ? 1 : s->packets);
	return 0;
}

static __always_inline bool is_measurement(struct __sk_buff *skb, const struct stack *s, __u32 offset)
{
	__u32 header;
	if (!load_word(skb, s, offset, &header))
		return false;
	header &= ~ACH_RESERVED;
	return (header >= ACH(0x0a) && header <= ACH(0x0e)) || (header >= ACH(0x10) && header <= ACH(0x12));
}

// consult replaces a swap that names a timetable, and returns false if that has run out.
__noinline int consult(struct swap *swap)
{
	if (!swap)
		return false;
	__u32 id = swap->synonym;
	const struct timetable *t = bpf_map_lookup_elem(&timetables, &id);
	if (!t)
		return false;
	__u64 now = bpf_ktime_get_tai_ns(), elapsed = now - t->start;
	if (now < t->start) {
		*swap = t->before;
	} else if (elapsed / t->cycle < t->cycles) {
		__u64 into = elapsed % t->cycle;
		*swap = t->steps[0].swap;
		for (int i = 1; i < MAX_STEPS && i < t->count && t->steps[i].after <= into; i++)
			*swap = t->steps[i].swap;
	} else {
		return false;
	}
	// The element may have been replaced meanwhile, and reused for another LSP's labels.
	asm volatile("" ::: "memory");
	return t->id == id;
}

// find_swap copies, since the kernel may soon reuse an element that is replaced.
static __always_inline bool find_swap(const struct visit *v, struct swap *swap)
{
	struct swap_key key = v->key; // Linux 6.1 takes no key from a global function's argument
	const struct swap *found = bpf_map_lookup_elem(&swaps, &key);
	if (!found)
		return false;
	*swap = *found;
	return swap->label != BY_TIMETABLE || consult(swap);
}

__noinline int visit_entry(struct __sk_buff *skb, struct visit *v, __u64 depth)
{
	if (!v)
		return DONE;
	struct stack *s = &v->stack;
	__u32 offset = s->top + depth * ENTRY_BYTES, entry, next;
	if (!load_word(skb, s, offset, &entry))
		return DONE;
	v->key.label = label_of(entry);
	struct swap swap = {};
	bool found = !v->entropy && find_swap(v, &swap);
	v->entropy = !v->entropy && label_of(entry) == MPLS_LABEL_ENTROPY;
	if (v->key.sending && depth < MAX_DEPTH) {
		v->key.above[depth] = label_of(entry);
		v->key.depth++;
	}
	enum outcome onward = is_bottom(entry) ? DONE : GO_DEEPER;
	if (!found)
		return onward;
	if (!is_bottom(entry) && load_word(skb, s, offset + ENTRY_BYTES, &next) && label_of(next) == MPLS_LABEL_GAL)
		return is_bottom(next) && is_measurement(skb, s, offset + 2 * ENTRY_BYTES) ? QUERY : DONE;

	weigh(skb, s);
	if (v->key.sending && checksum_in_doubt(skb, s))
		return DONE;
	// A packet that could not be given the synonym is in no batch. One that keeps it still is.
	if (write_entry(skb, s, offset, entry, swap.label << MPLS_LS_LABEL_SHIFT | (entry & ~MPLS_LS_LABEL_MASK)) || !v->key.sending)
		count_entry(skb, v, swap.synonym, offset, entry);
	return onward;
}

static __always_inline enum outcome visit_stack(struct __sk_buff *skb, struct visit *v)
{
	enum outcome outcome = GO_DEEPER;
	v->entropy = false;
	v->key.depth = 0;
	__builtin_memset(v->key.above, 0, sizeof(v->key.above));
	for (int depth = 0; depth <= MAX_DEPTH && outcome == GO_DEEPER; depth++)
		outcome = visit_entry(skb, v, depth);
	return outcome;
}

static __always_inline void visit_segments(struct __sk_buff *skb, struct visit *v)
{
	struct stack *s = &v->stack;
	s->segment = true;
	for (int i = 0; i < MAX_SEGMENTS && s->top < skb->len; i++) {
		s->end = s->top + skb->gso_size < skb->len ? s->top + skb->gso_size : skb->len;
		visit_stack(skb, v);
		s->top = s->end;
	}
}

static __always_inline int swap_labels(struct __sk_buff *skb, const enum side side)
{
	__u32 index = skb->ifindex;
	const __u32 *interface = bpf_map_lookup_elem(&interfaces, &index);
	if (!interface)
		return pass_on(skb, side);
	struct visit v = {.key = {.interface = *interface, .sending = side == SENDING}};
	if (!find_stack(skb, &v.stack))
		return pass_on(skb, side);
	if (side == SENDING) {
		v.key.tunnel = v.stack.ip.dst;
		v.key.version = v.stack.ip.version;
	}
	if (holds_datagrams(skb, &v.stack))
		visit_segments(skb, &v);
	else if (visit_stack(skb, &v) == QUERY && side == RECEIVING && !skb->gso_size)
		return TC_ACT_SHOT;
	return pass_on(skb, side);
}

SEC("tc") int swap_sent(struct __sk_buff *skb) { return swap_labels(skb, SENDING); }

SEC("tc") int swap_received(struct __sk_buff *skb) { return swap_labels(skb, RECEIVING); }
