package bpf

import (
	"errors"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"golang.org/x/sys/unix"
)

// hook is an entry program on one side of one interface. Its methods run in the
// interface's namespace.
type hook interface {
	// inPlace reports whether the program is still there, with no more ahead of it that
	// could take a packet. A program of unknown origin counts as such only if suspicious.
	inPlace(suspicious bool) bool
	// hindered reports whether it could not be put first.
	hindered() bool
	Close() error
}

// tcxHook goes when the process does.
type tcxHook struct {
	link.Link
	index   int
	attach  ebpf.AttachType
	program ebpf.ProgramID
}

// hasTCX asks the kernel of the loopback interface, which every namespace has.
func hasTCX() bool {
	const loopback = 1
	_, err := link.QueryPrograms(link.QueryOptions{Target: loopback, Attach: ebpf.AttachTCXIngress})
	return err == nil
}

// attachTCX goes ahead of other programs, whose verdicts may end the list.
func attachTCX(index int, side counters.Side, program *ebpf.Program) (hook, error) {
	h := tcxHook{index: index, attach: ebpf.AttachTCXIngress}
	if side == counters.Sending {
		h.attach = ebpf.AttachTCXEgress
	}
	l, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: h.attach, Anchor: link.Head()})
	if err != nil {
		return nil, err
	}
	info, err := l.Info()
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	h.Link, h.program = l, info.Program
	return h, nil
}

func (h tcxHook) inPlace(suspicious bool) bool {
	programs := topology.TCXPrograms(h.index, uint32(h.attach))
	position := slices.Index(programs, uint32(h.program))
	return position >= 0 && !slices.ContainsFunc(programs[:position], func(id uint32) bool {
		// Two processes of ours must not take turns at going first.
		name, err := topology.ProgramName(id)
		return err == nil && !strings.HasPrefix(name, topology.OwnPrefix) || suspicious && errors.Is(err, unix.EPERM)
	})
}

func (tcxHook) hindered() bool { return false }
