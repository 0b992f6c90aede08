package topology

import (
	"errors"
	"runtime"
	"slices"
	"strings"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// OwnPrefix begins the name of every filter and program that flowpm attaches. Those
// pass each packet on.
const OwnPrefix = "flowpm"

// diversions is what other programs have put on a host's arrivals, ahead of netfilter.
type diversions struct {
	// redirect says that a filter hands packets to another interface for good.
	redirect bool
	// program and xdp say that there is eBPF code, which may do anything.
	program, xdp bool
	// mirrors has the interfaces that filters send copies through.
	mirrors map[int]bool
}

func findDiversions(routing *netlink.Handle, links Links) (d diversions, _ error) {
	d.mirrors = map[int]bool{}
	for _, l := range links {
		xdp := l.Attrs().Xdp
		d.xdp = d.xdp || xdp != nil && xdp.Attached
	}
	qdiscs, err := whole(func() ([]netlink.Qdisc, error) { return routing.QdiscList(nil) })
	for _, q := range qdiscs {
		l := links[q.Attrs().LinkIndex]
		if l == nil || q.Attrs().Parent != netlink.HANDLE_INGRESS {
			continue
		}
		// An interface that has gone has no filters.
		arriving, _ := routing.FilterList(l, netlink.HANDLE_MIN_INGRESS)
		leaving, _ := routing.FilterList(l, netlink.HANDLE_MIN_EGRESS)
		for _, f := range arriving {
			d.program = d.program || IsForeignProgram(f)
			for _, to := range targets(f, netlink.TCA_EGRESS_REDIR, netlink.TCA_INGRESS_REDIR) {
				d.redirect = d.redirect || links[to] != nil && links[to].Type() != "ifb" // an ifb device gives packets back
			}
		}
		for _, f := range slices.Concat(arriving, leaving) {
			for _, to := range targets(f, netlink.TCA_EGRESS_MIRROR) {
				d.mirrors[to] = true
			}
		}
	}
	return d, err
}

// IsMirror reports whether an interface does nothing but carry copies to an analyser.
func (s *Snapshot) IsMirror(index int) bool {
	return s.diversions.mirrors[index] && !s.addressed[index] && s.Links[index].Attrs().MasterIndex == 0
}

// IsForeignProgram reports whether a filter runs another program's eBPF code.
func IsForeignProgram(f netlink.Filter) bool {
	program, ok := f.(*netlink.BpfFilter)
	return ok && !strings.HasPrefix(program.Name, OwnPrefix)
}

// targets lists the interfaces that a filter sends packets to in one of the given ways.
func targets(f netlink.Filter, ways ...netlink.MirredAct) (indexes []int) {
	var actions []netlink.Action
	switch f := f.(type) {
	case *netlink.U32:
		actions = f.Actions
	case *netlink.MatchAll:
		actions = f.Actions
	case *netlink.Flower:
		actions = f.Actions
	case *netlink.FwFilter:
		actions = f.Actions
	}
	for _, a := range actions {
		if m, ok := a.(*netlink.MirredAction); ok && slices.Contains(ways, m.MirredAction) {
			indexes = append(indexes, m.Ifindex)
		}
	}
	return indexes
}

// findTCX runs in the namespace.
func findTCX(links Links) (foreign, unknown bool) {
	for index := range links {
		for _, id := range TCXPrograms(index, unix.BPF_TCX_INGRESS) {
			name, err := ProgramName(id)
			foreign = foreign || err == nil && !strings.HasPrefix(name, OwnPrefix)
			unknown = unknown || errors.Is(err, unix.EPERM)
		}
	}
	return foreign, unknown
}

// The bpf system call is made here by hand, so that a program that counts only with
// nftables links no eBPF library.
func bpfCall[Attr any](command uintptr, attr *Attr) (int, error) {
	result, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(attr)), unsafe.Sizeof(*attr))
	if errno != 0 {
		return 0, errno
	}
	return int(result), nil
}

// TCXPrograms lists the ids of the programs on one hook of an interface in the calling
// thread's namespace, in the order that they run. A kernel without tcx has none.
func TCXPrograms(index int, hook uint32) []uint32 {
	const most = 64 // the kernel's BPF_MPROG_MAX
	var ids [most]uint32
	query := struct { // union bpf_attr, for BPF_PROG_QUERY
		index, hook uint32
		_           [2]uint32
		ids         unsafe.Pointer
		count       uint32
		_           [9]uint32
	}{index: uint32(index), hook: hook, ids: unsafe.Pointer(&ids), count: most}
	if _, err := bpfCall(unix.BPF_PROG_QUERY, &query); err != nil || query.count == 0 {
		return nil
	}
	return append([]uint32(nil), ids[:min(query.count, most)]...)
}

// ProgramName needs CAP_SYS_ADMIN, and fails with EPERM without it.
func ProgramName(id uint32) (string, error) {
	fd, err := bpfCall(unix.BPF_PROG_GET_FD_BY_ID, &[3]uint32{id})
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	var info struct { // the start of struct bpf_prog_info
		_    [8]uint64
		name [unix.BPF_OBJ_NAME_LEN]byte
	}
	_, err = bpfCall(unix.BPF_OBJ_GET_INFO_BY_FD, &struct {
		fd, size uint32
		info     unsafe.Pointer
	}{uint32(fd), uint32(unsafe.Sizeof(info)), unsafe.Pointer(&info)})
	runtime.KeepAlive(&info)
	return unix.ByteSliceToString(info.name[:]), err
}
