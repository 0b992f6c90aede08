package nft

import (
	"encoding/binary"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Constants that x/sys lacks.
const (
	dynsetDelete              = 2  // NFT_DYNSET_OP_DELETE
	metaTime     expr.MetaKey = 30 // NFT_META_TIME_NS
	metaIifKind  expr.MetaKey = 26 // NFT_META_IIFKIND
	metaOifKind  expr.MetaKey = 27 // NFT_META_OIFKIND
)

// register is where every clause puts its operand; a longer one runs on into
// the following registers.
const register = unix.NFT_REG32_00

// clause is part of a rule. Clauses keep to the forms that the nft tool itself
// generates: it can crash while listing others that the kernel accepts.
type clause []expr.Any

// field is a run of bytes in a packet's header.
type field struct {
	base           expr.PayloadBase
	offset, length uint32
	kind           nftables.SetDatatype // as part of a set's key
}

func networkField(offset, length uint32) field {
	return field{base: expr.PayloadBaseNetworkHeader, offset: offset, length: length}
}

func transportField(offset, length uint32) field {
	return field{base: expr.PayloadBaseTransportHeader, offset: offset, length: length}
}

func (f field) as(kind nftables.SetDatatype) field {
	f.kind = kind
	return f
}

var (
	srcPort = transportField(0, 2).as(nftables.TypeInetService)
	dstPort = transportField(2, 2).as(nftables.TypeInetService)
)

func (f field) load(into uint32) expr.Any {
	return &expr.Payload{DestRegister: into, Base: f.base, Offset: f.offset, Len: f.length}
}

func (f field) compare(op expr.CmpOp, value ...byte) clause {
	return clause{f.load(register), compare(op, value)}
}

func (f field) compareMasked(mask []byte, op expr.CmpOp, value ...byte) clause {
	and := &expr.Bitwise{SourceRegister: register, DestRegister: register, Len: f.length, Mask: mask, Xor: make([]byte, f.length)}
	return clause{f.load(register), and, compare(op, value)}
}

// compareInWord is compareMasked on the whole 32-bit word that holds the field.
// The kernel masks a word inline, and calls a function for any other length.
func (f field) compareInWord(mask []byte, op expr.CmpOp, value ...byte) clause {
	var wordMask, wordValue [4]byte
	copy(wordMask[f.offset%4:], mask)
	copy(wordValue[f.offset%4:], value)
	word := field{base: f.base, offset: f.offset &^ 3, length: 4}
	return word.compareMasked(wordMask[:], op, wordValue[:]...)
}

func compare(op expr.CmpOp, value []byte) expr.Any {
	return &expr.Cmp{Op: op, Register: register, Data: value}
}

func bitwise(reg uint32, and, xor []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: reg, DestRegister: reg, Len: uint32(len(and)), Mask: and, Xor: xor}
}

func metaIs(key expr.MetaKey, value ...byte) clause {
	return clause{&expr.Meta{Key: key, Register: register}, compare(expr.CmpOpEq, value)}
}

// nameIs matches an interface's name or kind.
func nameIs(key expr.MetaKey, name string) clause {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return metaIs(key, padded...)
}

// lengthAtLeast matches by the packet's length, IP header included.
func lengthAtLeast(bytes uint32) clause { return lengthIs(expr.CmpOpGte, bytes) }

func lengthIs(op expr.CmpOp, bytes uint32) clause {
	return clause{
		&expr.Meta{Key: expr.MetaKeyLEN, Register: register},
		&expr.Byteorder{SourceRegister: register, DestRegister: register, Op: expr.ByteorderHton, Len: 4, Size: 4},
		compare(op, binary.BigEndian.AppendUint32(nil, bytes)),
	}
}

// keyFields are the fields whose concatenation is a set's key: two to five.
type keyFields []field

func (k keyFields) datatype() nftables.SetDatatype {
	kinds := make([]nftables.SetDatatype, len(k))
	for i, f := range k {
		kinds[i] = f.kind
	}
	return nftables.MustConcatSetType(kinds...)
}

// load takes the key from the packet.
func (k keyFields) load() clause {
	return k.fill(func(f field, word uint32) expr.Any { return f.load(register + word) })
}

// constant loads the given key, whatever the packet holds.
func (k keyFields) constant(key []byte) clause {
	return k.fill(func(f field, word uint32) expr.Any {
		return &expr.Immediate{Register: register + word, Data: key[4*word:][:f.length]}
	})
}

func (k keyFields) fill(load func(f field, word uint32) expr.Any) clause {
	var c clause
	var word uint32
	for _, f := range k {
		c = append(c, load(f, word))
		word += (f.length + 3) / 4
	}
	return c
}

// makeKey joins the values of a key's fields.
func makeKey(values ...[]byte) []byte {
	var key []byte
	for _, v := range values {
		key = pad(append(key, v...))
	}
	return key
}

// in matches if the loaded key is in the set, and counts if the set does.
func in(set string) clause { return clause{&expr.Lookup{SourceRegister: register, SetName: set}} }

// dispatch takes the verdict that a map holds for the loaded key.
func dispatch(set string) clause {
	return clause{&expr.Lookup{SourceRegister: register, SetName: set, IsDestRegSet: true, DestRegister: unix.NFT_REG_VERDICT}}
}

func addTo(set string) clause {
	return clause{&expr.Dynset{SrcRegKey: register, SetName: set, Operation: unix.NFT_DYNSET_OP_ADD}}
}

func deleteFrom(set string) clause {
	return clause{&expr.Dynset{SrcRegKey: register, SetName: set, Operation: dynsetDelete}}
}

func notIn(set string) clause {
	return clause{&expr.Lookup{SourceRegister: register, SetName: set, Invert: true}}
}

func jump(chain string) clause { return clause{&expr.Verdict{Kind: expr.VerdictJump, Chain: chain}} }
func goTo(chain string) clause { return clause{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}} }
func leave() clause            { return clause{&expr.Verdict{Kind: expr.VerdictReturn}} }

// family is IPv4 or IPv6, by its netfilter number.
type family byte

const (
	ipv4 family = unix.NFPROTO_IPV4
	ipv6 family = unix.NFPROTO_IPV6
)

func familyOf(addr netip.Addr) family {
	if addr.Unmap().Is4() {
		return ipv4
	}
	return ipv6
}

func (f family) String() string {
	if f == ipv4 {
		return "ip"
	}
	return "ip6"
}

// headerBytes is the length of the IP header without options.
func (f family) headerBytes() uint32 {
	if f == ipv4 {
		return 20
	}
	return 40
}

func (f family) addresses() (src, dst field) {
	if f == ipv4 {
		return networkField(12, 4).as(nftables.TypeIPAddr), networkField(16, 4).as(nftables.TypeIPAddr)
	}
	return networkField(8, 16).as(nftables.TypeIP6Addr), networkField(24, 16).as(nftables.TypeIP6Addr)
}

func (f family) match() clause { return metaIs(expr.MetaKeyNFPROTO, byte(f)) }

// hasOptions matches if anything lies between the fixed IP header and proto's.
func (f family) hasOptions(proto byte) clause {
	if f == ipv4 {
		return networkField(0, 1).compareInWord([]byte{0x0f}, expr.CmpOpNeq, 5)
	}
	return networkField(6, 1).compare(expr.CmpOpNeq, proto)
}

func (f family) isFragment() clause {
	if f == ipv4 {
		return networkField(6, 2).compareInWord(be16(moreFragments|fragmentOffset), expr.CmpOpNeq, 0, 0)
	}
	return clause{
		&expr.Exthdr{DestRegister: register, Op: expr.ExthdrOpIpv6, Type: unix.IPPROTO_FRAGMENT, Len: 1, Flags: unix.NFT_EXTHDR_F_PRESENT},
		compare(expr.CmpOpEq, []byte{1}),
	}
}
