package lab

import "encoding/binary"

// MPLSPort is that of MPLS in UDP (RFC 7510).
const MPLSPort = 6635

const (
	labelEntry = 4 // bytes
	gal        = 13
)

// Labelled is an MPLS packet, in slices of its frame.
type Labelled struct{ Stack, Below []byte }

func (p *Packet) parseMPLS(b []byte) {
	p.MPLS = splitStack(b)
	if p.MPLS.Stack == nil {
		return
	}
	p.Class = Business
	if p.MPLS.Label(0) == gal {
		p.Class = Channel
	}
}

// splitStack returns zero if the stack has no bottom.
func splitStack(b []byte) Labelled {
	for end := labelEntry; end <= len(b); end += labelEntry {
		if b[end-2]&1 == 1 {
			return Labelled{b[:end], b[end:]}
		}
	}
	return Labelled{}
}

// Label is the one with so many below it, or 0 if there is none.
func (l Labelled) Label(height int) uint32 {
	at := len(l.Stack) - labelEntry*(height+1)
	if at < 0 {
		return 0
	}
	return binary.BigEndian.Uint32(l.Stack[at:]) >> 12
}
