package nft

import (
	"fmt"

	"github.com/flowpm/flowpm/counters"
	"github.com/google/nftables/expr"
)

// Any packet is of the least size class, so that one needs no mark.
const (
	minSizeClass = counters.MinSizeClass
	maxSizeClass = counters.MaxSizeClass
)

// sizeSets names a lane's set for each class above the least. Only UDP has them.
func (s shape) sizeSets(lane string) (sets []string) {
	for class := minSizeClass + 1; s.carries(counters.UDP) && class <= maxSizeClass; class++ {
		sets = append(sets, fmt.Sprintf("%s_size%d", lane, class))
	}
	return sets
}

// createSizeChain marks a packet's size class and all those below it, so that
// a reader need only ask for the class after the last one it knows. A class
// that is marked already costs one look-up.
func createSizeChain(b *batch, chain string, sizes []string, key, announce clause) {
	b.addChain(chain)
	for i, name := range sizes {
		var fits clause
		if class := minSizeClass + 1 + i; class < maxSizeClass {
			fits = sizeClass(expr.CmpOpLt, class+1)
		}
		b.addRule(chain, fits, key, in(name), leave())
	}
	for i, name := range sizes {
		b.addRule(chain, sizeClass(expr.CmpOpGte, minSizeClass+1+i), key, addTo(name))
	}
	b.addRule(chain, announce)
}

// aboveLeastSize matches the packets that the size chain is for.
func (s shape) aboveLeastSize() clause {
	return append(s.whenProtocol(counters.UDP), sizeClass(expr.CmpOpGte, minSizeClass+1)...)
}

// sizeClass compares a UDP packet's length with the least of a class.
func sizeClass(op expr.CmpOp, class int) clause {
	return transportField(4, 2).compare(op, be16(udpHeaderBytes+1<<(class-1))...)
}
