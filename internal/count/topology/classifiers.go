package topology

import (
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/netattr"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const wholeDSCP = 0x3f

// classifier is something that sorts an interface's outgoing packets into queues by their DSCP.
type classifier struct {
	index int
	kind  string
	// These have the bits of the DSCP that it reads, in each family.
	ipv4Bits, ipv6Bits uint8
}

// Classifier names one of the host's own that reads any of some bits of the DSCP, on the
// way out of a flow that it sends. It is empty if none is found.
func (s *Snapshot) Classifier(flow counters.Flow, dscpBits uint8) string {
	found := s.classifiers()
	if len(found) == 0 {
		return ""
	}
	crossed := s.Links.Below(s.Exit(flow, counters.Sending))
	for _, c := range found {
		reads, l := c.ipv6Bits, s.Links[c.index]
		if flow.Dst.Addr().Is4() {
			reads = c.ipv4Bits
		}
		if reads&dscpBits != 0 && (crossed[c.index] || l.Type() == "ifb") {
			return c.kind + " on " + l.Attrs().Name
		}
	}
	return ""
}

// findClassifiers runs in the namespace. It is for a warning, so it skips what it cannot list.
func findClassifiers(links Links) (found []classifier) {
	qdiscs, _ := netlink.QdiscList(nil)
	for _, q := range qdiscs {
		a := q.Attrs()
		switch {
		case links[a.LinkIndex] == nil:
		case q.Type() == "cake":
			found = append(found, classifier{a.LinkIndex, "the cake qdisc", wholeDSCP, wholeDSCP})
		case a.Parent == netlink.HANDLE_INGRESS:
			found = append(found, listFilters(a.LinkIndex, netlink.HANDLE_MIN_EGRESS)...)
		case a.Handle != 0: // the kernel's own default qdiscs have no filters
			found = append(found, listFilters(a.LinkIndex, a.Handle)...)
		}
	}
	return found
}

// listFilters reads the messages itself, since the library leaves out flower's class.
func listFilters(index int, parent uint32) (found []classifier) {
	request := nl.NewNetlinkRequest(unix.RTM_GETTFILTER, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(index), Parent: parent})
	_ = request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWTFILTER, func(message []byte) bool {
		c := classifierOf(message[min(nl.SizeofTcMsg, len(message)):])
		c.index = index
		if c.ipv4Bits|c.ipv6Bits != 0 {
			found = append(found, c)
		}
		return true
	})
	return found
}

// classifierOf takes a filter's attributes.
func classifierOf(filter []byte) classifier {
	kind, options := unix.ByteSliceToString(netattr.Find(filter, nl.TCA_KIND)), netattr.Find(filter, nl.TCA_OPTIONS)
	c := classifier{kind: "a " + kind + " filter"}
	switch kind {
	case "flower":
		if mask := netattr.Find(options, nl.TCA_FLOWER_KEY_IP_TOS_MASK); len(mask) == 1 {
			c.ipv4Bits, c.ipv6Bits = mask[0]>>2, mask[0]>>2
		}
	case "u32":
		// A key is a big-endian mask and value, an offset, and a mask that makes the offset the next header's.
		selector := netattr.Find(options, nl.TCA_U32_SEL)
		for keys := selector[min(nl.SizeofTcU32Sel, len(selector)):]; len(keys) >= nl.SizeofTcU32Key; keys = keys[nl.SizeofTcU32Key:] {
			if key := nl.DeserializeTcU32Key(keys); key.Off == 0 && key.OffMask == 0 && keys[2]|keys[3] == 0 {
				c.ipv4Bits |= keys[1] >> 2
				c.ipv6Bits |= (keys[0]<<2 | keys[1]>>6) & wholeDSCP
			}
		}
	}
	return c
}
