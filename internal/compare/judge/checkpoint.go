package judge

import "github.com/flowpm/flowpm/internal/codec"

// Code writes or reads all that a Judge holds. This is part of the layout of a
// correlator's snapshot, so a change needs a new version of that.
func (j *Judge) Code(c *codec.Coder) {
	u := &j.units
	codec.Ints(c, &u.lostPackets, &u.lostPayload, &u.sentPackets, &u.sentPayload)
	codec.Flags(c, &u.packetsDiffered, &u.aggregated)
	codec.Ints(c, &u.distrust, &u.exactEnds)
}
