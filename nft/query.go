package nft

import (
	"errors"

	"github.com/flowpm/flowpm/counters"
)

// maxQuery is room for the largest bank, and the few elements that are read with it.
const maxQuery = 22

var errCounterGone = errors.New("the kernel no longer has the counter")

// tally is the sum of some of a point's counters.
type tally struct {
	counters.Counts
	// The rest are packets. datagrams are UDP's, and merged those of TCP and SCTP.
	datagrams, merged uint64
	rare              [rarities]uint64
}

// bankTally is a bank's usual sets, and its others.
type bankTally struct{ usual, unusual tally }

func total(banks [2]bankTally) (sum tally) {
	for _, t := range [...]tally{banks[0].usual, banks[0].unusual, banks[1].usual, banks[1].unusual} {
		sum.Counts = sum.Add(t.Counts)
		sum.datagrams += t.datagrams
		sum.merged += t.merged
		for r, packets := range t.rare {
			sum.rare[r] += packets
		}
	}
	return sum
}

// query is elements to read in one request, and their states. It fits on the stack.
type query struct {
	n        int
	elements [maxQuery]element
	states   [maxQuery]elementState
}

// add returns the element's index.
func (q *query) add(el element) int {
	q.elements[q.n] = el
	q.n++
	return q.n - 1
}

// addSets adds the point's element of each set, and returns the first's index.
func (q *query) addSets(p *point, sets []string) int {
	start := q.n
	for _, set := range sets {
		q.add(p.elementOf(set))
	}
	return start
}

func (q *query) run(t *table) error {
	return t.reader.read(t.tableID, q.elements[:q.n], q.states[:q.n])
}

// activeBank takes the index of the element of the lane's odd set.
func (q *query) activeBank(odd int) int {
	if q.states[odd].present {
		return 1
	}
	return 0
}

// bankTally takes the index of the first element of a whole bank.
func (q *query) bankTally(l *lane, start int) (bankTally, error) {
	headers, n := l.transportHeaders(), l.usualHeaders()
	usual, err := q.tally(l, start, headers[:n])
	if err != nil {
		return bankTally{}, err
	}
	unusual, err := q.tally(l, start+n, headers[n:])
	for i, r := range l.rare {
		unusual.rare[r] = q.states[start+len(headers)+i].packets
	}
	return bankTally{usual, unusual}, err
}

// tally sums the elements from start on, one for each header length.
func (q *query) tally(l *lane, start int, headers []uint32) (tally, error) {
	states := q.states[start:][:len(headers)]
	return l.sum(states, headers), needAll(states)
}

// sum adds up counters, one for each length of transport header.
func (s shape) sum(states []elementState, headers []uint32) (t tally) {
	for i, state := range states {
		payload := state.bytes - state.packets*uint64(s.family.headerBytes()+headers[i])
		t.Counts = t.Add(counters.Counts{Packets: state.packets, Bytes: state.bytes, PayloadBytes: payload})
		switch {
		case headers[i] == udpHeaderBytes:
			t.datagrams += state.packets
		case merges(headers[i]):
			t.merged += state.packets
		}
	}
	return t
}
