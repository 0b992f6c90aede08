package lab

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// MarkPeriod is the period of every Marking.
const MarkPeriod = time.Second

// IPv6Option is the LossBit that stands for the AltMark option.
const IPv6Option = "ipv6-option"

// Marking is a marked flow: all that goes to one port, anywhere in the lab.
type Marking struct {
	// Port is the flow's id too.
	Port   uint16
	Family Family
	// Proto is "udp" if empty. It and the rest are in the configuration's words.
	Proto                    string
	LossBit, Delay, DelayBit string
}

// Section is the flow's [[mark]] for an agent, with more keys if any.
func (m Marking) Section(role string, keys ...string) string {
	everywhere := map[Family]string{IPv4: "198.18.0.0/16", IPv6: "2001:db8::/32"}[m.Family]
	text := fmt.Sprintf("[[mark]]\nid = %d\nrole = %q\nsrc = %q\ndst = %[3]q\nproto = %q\ndport = %[1]d\n",
		m.Port, role, everywhere, cmp.Or(m.Proto, "udp"))
	text += fmt.Sprintf("period = %q\nloss_bit = %q\ndelay = %q\n", MarkPeriod, m.LossBit, cmp.Or(m.Delay, "none"))
	if m.DelayBit != "" {
		text += fmt.Sprintf("delay_bit = %q\n", m.DelayBit)
	}
	return text + strings.Join(keys, "\n") + "\n"
}

// AgentSection is the [agent] of one that reports over UDP to a host.
func AgentSection(id int, mcp *Host) string {
	return fmt.Sprintf("[agent]\nid = %d\nmcp = %q\n", id, mcp.AddrPort(IPv4, IPFIXPort))
}

// PeriodAt is the number of the period in which t lies.
func PeriodAt(t time.Time) int64 { return t.UnixNano() / int64(MarkPeriod) }

// PeriodOf is the latest one of the packet's colour that had begun when it came.
func (m Marking) PeriodOf(p Passage) int64 {
	n := PeriodAt(p.In)
	if odd := n%2 == 1; !m.skipped(&p.Packet) && odd != m.coloured(&p.Packet) {
		n--
	}
	return n
}

// skipped reports whether a packet lacks the option that should carry its marks.
func (m Marking) skipped(p *Packet) bool { return m.LossBit == IPv6Option && !p.AltMark.Present }

func (m Marking) coloured(p *Packet) bool {
	return p.has(m.LossBit) || m.LossBit == IPv6Option && p.AltMark.Loss
}

// Flagged reports whether a packet has the delay bit.
func (m Marking) Flagged(p *Packet) bool {
	return p.has(m.DelayBit) || m.LossBit == IPv6Option && p.AltMark.Delay
}

func (p *Packet) has(bit string) bool {
	if place, ok := strings.CutPrefix(bit, "dscp"); ok {
		return p.DSCP>>(place[0]-'0')&1 == 1
	}
	return bit == "ipv4-flag" && p.Flag
}
