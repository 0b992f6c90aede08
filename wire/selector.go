package wire

// MaxPortRanges is the most ranges that a Selector has at each end.
const MaxPortRanges = 16

// Selector completes the FlowSpec of a BySelector flow. The FlowSpec's addresses are
// then those of prefixes, and its ports are unused.
type Selector struct {
	// AnyProtocol makes the FlowSpec's protocol of no account, and ByDSCP makes its DSCP select.
	AnyProtocol, ByDSCP bool
	// SrcBits and DstBits are the lengths of the prefixes.
	SrcBits, DstBits   uint8
	SrcPorts, DstPorts PortRanges
}

// PortRanges lists the ports that one end of a flow may have. With none, any port matches.
type PortRanges struct {
	// Len is how many of Ranges are in use, each with its first and last port.
	Len    uint8
	Ranges [MaxPortRanges][2]uint16
}

func (s *Selector) fields(c *cursor) {
	c.flags(&s.AnyProtocol, &s.ByDSCP)
	c.u8(&s.SrcBits)
	c.u8(&s.DstBits)
	s.SrcPorts.fields(c)
	s.DstPorts.fields(c)
}

func (p *PortRanges) fields(c *cursor) {
	c.u8(&p.Len)
	if p.Len > MaxPortRanges {
		c.short = true
		return
	}
	for i := range p.Len {
		c.u16(&p.Ranges[i][0])
		c.u16(&p.Ranges[i][1])
	}
}
