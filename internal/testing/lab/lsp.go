package lab

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// The labels of every LSP: the one that is measured, and the one above it.
const (
	ServiceLabel   = 1000
	TransportLabel = 500
)

// LSP is a labelled flow between two ports, measured with synonymous labels.
type LSP struct {
	Name string
	// To is the peer of From, unless a tunnel or a transit router leads further.
	From, To *Port
	// Tunnel is the family of MPLS in UDP, or 0 for MPLS on Ethernet.
	Tunnel Family
	// Synonyms is the first of two loss labels. DelayLabels more follow them.
	Synonyms, DelayLabels uint32
	// DelayBatches is in the configuration's words, and goes with DelayLabels.
	DelayBatches string
	Period       time.Duration
	// InBand has responses come back on the associated channel, not in UDP.
	InBand bool
	// ReturnTo is where responses in UDP go, if not to From.
	ReturnTo netip.Addr
}

func (l LSP) to() *Port { return cmp.Or(l.To, l.From.Peer) }

func (l LSP) periodAt(t time.Time) uint32 { return uint32(t.UnixNano() / int64(l.Period)) }

func (l LSP) family() Family { return cmp.Or(l.Tunnel, IPv4) }

// IngressSection is the [[sfl]] of From's host, with more keys if any.
func (l LSP) IngressSection(keys ...string) string {
	text := l.section("ingress", l.From) + fmt.Sprintf("period = %q\n", l.Period) + l.path(l.From, l.to())
	if l.DelayLabels > 0 {
		text += fmt.Sprintf("delay_batches = %q\n", l.DelayBatches)
	}
	if l.Tunnel != 0 {
		text += "encapsulation = 'udp'\n"
	}
	return text + strings.Join(keys, "\n") + "\n"
}

// EgressSection is the [[sfl]] of To's host.
func (l LSP) EgressSection() string {
	text := l.section("egress", l.to())
	if l.InBand {
		text += l.path(l.to(), l.From)
	}
	return text
}

func (l LSP) path(from, to *Port) string {
	if l.Tunnel == 0 {
		to = from.Peer
	}
	return fmt.Sprintf("lsp = [%d]\nnext_hop = %q\n", TransportLabel, to.Addr(l.family()))
}

func (l LSP) section(role string, p *Port) string {
	text := fmt.Sprintf("[[sfl]]\nname = %q\nrole = %q\ninterface = %q\nlabel = %d\nloss_labels = %s\n",
		l.Name, role, p.Name, ServiceLabel, labelList(l.Synonyms, 2))
	if l.DelayLabels > 0 {
		text += fmt.Sprintf("delay_labels = %s\n", labelList(l.Synonyms+2, l.DelayLabels))
	}
	if !l.InBand {
		text += fmt.Sprintf("return_to = %q\n", cmp.Or(l.ReturnTo, l.From.Addr(l.family())))
	}
	return text
}

func labelList(first, count uint32) string {
	var labels []string
	for i := range count {
		labels = append(labels, fmt.Sprint(first+i))
	}
	return "[" + strings.Join(labels, ", ") + "]"
}
