package gach

import (
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/wire/mplspm"
)

// maxLabels is how many labels may lie above the GAL.
const maxLabels = 8

type program = []bpf.Instruction

var (
	drop    = bpf.RetConstant{Val: 0}
	dropAll = program{drop}
)

// channelFilter passes only packets for this host whose label stack ends in the GAL.
// Offsets count from the network header, and a load past the end drops the packet.
func channelFilter() program {
	toPort := slices.Concat(program{bpf.LoadIndirect{Off: 2, Size: 2}}, require(mplspm.UDPPort), endsInGAL(udpHeaderSize))
	return slices.Concat(
		program{bpf.LoadExtension{Num: bpf.ExtType}}, require(unix.PACKET_HOST),
		// A frame of a VLAN belongs to the VLAN's own interface.
		program{bpf.LoadExtension{Num: bpf.ExtVLANTagPresent}},
		when(1, program{bpf.LoadExtension{Num: bpf.ExtVLANTag}, and(0x0FFF)}, require(0)),
		program{bpf.LoadExtension{Num: bpf.ExtProto}},
		when(unix.ETH_P_MPLS_UC, program{bpf.LoadConstant{Dst: bpf.RegX}}, endsInGAL(0)),
		when(unix.ETH_P_IP,
			program{bpf.LoadAbsolute{Off: 9, Size: 1}}, require(unix.IPPROTO_UDP),
			program{bpf.LoadAbsolute{Off: 6, Size: 2}, and(0x3FFF)}, require(0), // not a fragment
			program{bpf.LoadMemShift{}}, toPort),
		when(unix.ETH_P_IPV6,
			program{bpf.LoadAbsolute{Off: 6, Size: 1}}, require(unix.IPPROTO_UDP),
			program{bpf.LoadConstant{Dst: bpf.RegX, Val: ipv6HeaderSize}}, toPort),
		dropAll,
	)
}

// endsInGAL gives the verdict on the stack that starts offset bytes after register X.
func endsInGAL(offset uint32) program {
	const bottomOfStack = 1 << 8
	var p program
	for i := range uint32(maxLabels + 1) {
		p = append(p,
			bpf.LoadIndirect{Off: offset + 4*i, Size: 4},
			bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: bottomOfStack, SkipTrue: uint8(2*(maxLabels-i) + 1)})
	}
	return slices.Concat(p, dropAll,
		program{bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 12}}, require(mplspm.GAL),
		program{bpf.RetConstant{Val: maxPacket}})
}

func and(mask uint32) bpf.Instruction { return bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: mask} }

// require drops the packet unless register A holds the value.
func require(value uint32) program {
	return program{bpf.JumpIf{Cond: bpf.JumpEqual, Val: value, SkipTrue: 1}, drop}
}

// when runs the steps only if register A holds the value.
func when(value uint32, steps ...program) program {
	body := slices.Concat(steps...)
	return append(program{bpf.JumpIf{Cond: bpf.JumpEqual, Val: value, SkipFalse: uint8(len(body))}}, body...)
}

func attachFilter(fd int, p program) error {
	raw, err := bpf.Assemble(p)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		filter[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}
