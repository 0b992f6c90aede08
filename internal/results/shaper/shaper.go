// Package shaper sets the rate of an existing TBF qdisc or HTB class.
package shaper

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/report"
)

// Target names a TBF qdisc or an HTB class.
type Target = setting.Shaper

// Shaper drives one Target. One goroutine uses it at a time.
type Shaper struct {
	target  Target
	kind    string
	address nl.TcMsg
	options options
	rate    report.BitRate // the latest set; zero while untouched
	drops   uint32         // the kernel's count of packets, when last read
}

// Open finds the target, and proves that this process may change it.
func Open(target Target) (*Shaper, error) {
	s := &Shaper{target: target, kind: "tbf"}
	if target.IsClass() {
		s.kind = "htb"
	}
	description, err := s.describe()
	if err == nil {
		s.drops = description.drops()
		err = s.read(description)
	}
	if err != nil {
		return nil, fmt.Errorf("shaper %s: %w", target, err)
	}
	if err := s.change(s.options.original()); err != nil {
		return nil, err
	}
	return s, nil
}

// Follow passes an interval and the shaper's own drops to the adviser, and sets
// the rate that it advises.
func (s *Shaper) Follow(adviser *fpm.RateAdviser, iv *report.Interval) error {
	// A shaper that cannot be read gives no count; Set says why, once it matters.
	if description, err := s.describe(); err == nil {
		drops := description.drops()
		adviser.ShaperDropped(uint64(drops - min(drops, s.drops))) // a new qdisc counts from zero
		s.drops = drops
	}
	return s.Set(adviser.Advise(iv))
}

// Set changes the rate, and keeps the other parameters as Open found them.
func (s *Shaper) Set(rate report.BitRate) error {
	if rate < 8 {
		return fmt.Errorf("shaper %s: %s would stop all traffic: raise the minimum rate", s.target, rate)
	}
	if rate == s.rate {
		return nil // each change refills a TBF's bucket
	}
	changed.Lock()
	defer changed.Unlock()
	if changed.abandoned {
		return nil
	}
	err := s.change(s.options.at(uint64(rate / 8)))
	if err == nil {
		s.rate, changed.shapers[s] = rate, true
	}
	return err
}

// Close restores the rate that Open found.
func (s *Shaper) Close() error {
	if s.rate == 0 {
		return nil
	}
	changed.Lock()
	defer changed.Unlock()
	delete(changed.shapers, s)
	s.rate = 0
	return s.change(s.options.original())
}

// describe finds the target's address, and returns what the kernel says of it.
func (s *Shaper) describe() (attributes, error) {
	device, err := net.InterfaceByName(s.target.Device)
	if err != nil {
		return nil, errors.New("there is no such interface: name one that `ip link` lists")
	}
	get, answer, noun := unix.RTM_GETQDISC, uint16(unix.RTM_NEWQDISC), "qdisc"
	if s.target.IsClass() {
		get, answer, noun = unix.RTM_GETTCLASS, unix.RTM_NEWTCLASS, "class"
	}
	request := nl.NewNetlinkRequest(get, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(device.Index)})
	messages, err := request.Execute(unix.NETLINK_ROUTE, answer)
	if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) {
		return nil, err
	}
	for _, message := range messages {
		m := *nl.DeserializeTcMsg(message)
		named := m.Handle == s.target.Handle()
		if s.target.Major == 0 {
			named = m.Parent == netlink.HANDLE_ROOT
		}
		if named && int(m.Ifindex) == device.Index {
			changed.Lock() // Abandon reads the address
			s.address = nl.TcMsg{Ifindex: m.Ifindex, Handle: m.Handle, Parent: m.Parent}
			changed.Unlock()
			return parseAttributes(message[nl.SizeofTcMsg:])
		}
	}
	return nil, fmt.Errorf("there is no such %s: name one that `tc %[1]s show dev %s` lists", noun, s.target.Device)
}

func (s *Shaper) read(outer attributes) error {
	if kind := unix.ByteSliceToString(outer[unix.TCA_KIND]); kind != s.kind {
		return fmt.Errorf("it is %s, not %s: name a TBF qdisc or an HTB class, made beforehand with tc", kind, s.kind)
	}
	inner, err := parseAttributes(outer[unix.TCA_OPTIONS])
	switch {
	case err != nil:
	case s.target.IsClass():
		s.options, err = newHTB(inner, s.address.Parent != netlink.HANDLE_ROOT)
	default:
		s.options, err = newTBF(inner)
	}
	return err
}

func parseAttributes(data []byte) (attributes, error) {
	list, err := nl.ParseRouteAttr(data)
	byType := attributes{}
	for _, a := range list {
		byType[a.Attr.Type&nl.NLA_TYPE_MASK] = a.Value
	}
	return byType, err
}

// change lacks NLM_F_CREATE, so it never brings back what an operator removed.
func (s *Shaper) change(options *nl.RtAttr) error {
	command := unix.RTM_NEWQDISC
	if s.target.IsClass() {
		command = unix.RTM_NEWTCLASS
	}
	request := nl.NewNetlinkRequest(command, unix.NLM_F_ACK)
	request.AddData(&s.address)
	request.AddData(nl.NewRtAttr(unix.TCA_KIND, nl.ZeroTerminated(s.kind)))
	request.AddData(options)
	switch _, err := request.Execute(unix.NETLINK_ROUTE, 0); {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("shaper %s: %w: run as root or with CAP_NET_ADMIN", s.target, err)
	case err != nil:
		return fmt.Errorf("shaper %s: %w: check with tc that it is still there", s.target, err)
	}
	return nil
}
