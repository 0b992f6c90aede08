package nft

import (
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Arrivals are counted at prerouting, ahead of any NAT. Unless something else has the
// kernel reassemble there, a datagram is still in pieces at that hook, and nothing may
// be held back to put it together. So an IPv4 datagram's first piece is only noted. If
// the datagram is for this host, the input hook then has it whole; and with no
// reassembly there is no connection tracking, and so no NAT in between.
const (
	pieceSet = "pieces"
	// pieceLife is as long as Linux waits for the rest of a datagram.
	pieceLife = 30 * time.Second

	moreFragments, fragmentOffset = 0x2000, 0x1fff
)

// pieceFields tell a datagram from others, and are the same in its first piece: the
// addresses, the id, and the word after the ports, which has UDP's length and checksum.
var pieceFields = keyFields{
	networkField(12, 4).as(nftables.TypeIPAddr), networkField(16, 4).as(nftables.TypeIPAddr),
	networkField(4, 2).as(nftables.TypeInetService),
	transportField(4, 2).as(nftables.TypeInetService), transportField(6, 2).as(nftables.TypeInetService),
}

func createPieceSet(b *batch) {
	b.addSet(set{name: pieceSet, key: pieceFields.datatype(), dynamic: true, collectEvery: time.Second})
}

// notePiece matches unless the kernel has no room for the note.
func notePiece() clause {
	return append(pieceFields.load(), &expr.Dynset{SrcRegKey: register, SetName: pieceSet, Operation: unix.NFT_DYNSET_OP_ADD, Timeout: pieceLife})
}

// takeNotedPiece matches, once, a datagram or first piece that was noted.
func takeNotedPiece() clause {
	return slices.Concat(ipv4.match(), pieceFields.load(), in(pieceSet), pieceFields.load(), deleteFrom(pieceSet))
}

func isFirstIPv4Piece() clause {
	return slices.Concat(ipv4.match(), networkField(6, 2).compareInWord(be16(moreFragments|fragmentOffset), expr.CmpOpEq, be16(moreFragments)...))
}
