package judge

import (
	"fmt"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

// Sentences for report.Interval.Reason. Each states only what the counts have shown,
// and gives a cause that nobody has seen as something to look for.
const (
	reasonAggregates = "offloads merge packets, so packet counts are unknown and bytes are payload bytes"
	reasonNoPayload  = "the flow has both offloads and IP options, so neither packets nor payload compare"
	reasonTunnel     = "offloads merge what may be a tunnel's packets, so neither packets nor payload compare: " +
		"measure the flow inside the tunnel, or count with eBPF"
	reasonResegmented = "the packet counts contradict the payload counts, so the two ends see different packets: " +
		"look for a proxy or optimiser that ends the connection, and measure on one side of it"
	reasonUndecided = "more arrived than left, which reordering may explain: the next interval covers this one too"
	reasonRepaying  = "packets are missing just after a surplus, and may be the same ones, arrived early"
)

// obstacles has a sentence for each, in which %s is the end that found it.
var obstacles = map[counters.Obstacle]string{
	counters.Flowtable:          "a flowtable at %s may carry this flow past the counters: count with eBPF, or exclude the flow from it",
	counters.Redirect:           "a tc filter at %s redirects arrivals past netfilter, where nftables cannot count them: count with eBPF",
	counters.EarlyProgram:       "an XDP or tc program at %s has arrivals before the counters do, and may take the flow",
	counters.Bridging:           "a bridge at %s may switch part of the flow past nftables: count with eBPF, or select one address",
	counters.ChainedBridges:     "bridges or veth pairs in series at %s may show nftables a packet twice: count with eBPF",
	counters.UnwatchedInterface: "an interface at %s carried packets before the counters were on it",
	counters.DisplacedFilter:    "another program at %s removed flowpm's filter, or has its own ahead of it",
	counters.NoDescriptors:      "flowpm ran out of file descriptors at %s, and cannot watch every interface: raise its limit on open files",
	counters.RefusedInterface:   "an interface at %s does not take flowpm's eBPF programs: count with nftables",
	counters.MissingInterface:   "an interface that the flow names is absent or renamed at %s",
	counters.NoMemory:           "the kernel at %s had no memory to count or mark a packet",
	counters.NoWayOut:           "%s had no route or could not send, and what it dropped meanwhile was not counted as sent",
}

func describe(end string, o counters.Obstacle) string {
	format, known := obstacles[o]
	if !known {
		format = "%s says that packets may have passed its counters unseen"
	}
	return fmt.Sprintf(format, end)
}

// Blind is the verdict on an interval in which an end may have missed packets, or
// counted them twice. The obstacle is zero if the end did not name one.
func Blind(end string, o counters.Obstacle) Verdict {
	status := report.Incomplete
	if o == counters.Flowtable {
		status = report.Idle
	}
	return Verdict{Status: status, Reason: describe(end, o)}
}

// Fragmented is the verdict on an interval in which an end counted pieces of datagrams.
func Fragmented(end string) Verdict {
	return Verdict{Status: report.Incomplete, Reason: end + " saw fragments that it could not count as whole datagrams: " +
		"keep datagrams within the path's MTU, or count with eBPF"}
}

func surplus(c *Counts, terms *Terms) Verdict {
	v := Verdict{Status: report.Surplus, Reason: terms.Surplus}
	switch {
	case c.Sender.Obstacle != 0:
		v.Reason = "more arrived than left, and " + describe(terms.Sender, c.Sender.Obstacle)
	case !c.Sender.Seen:
		v.Reason = fmt.Sprintf("the flow reaches %s, but has never been seen at %s: check that it passes there, with these addresses",
			terms.Receiver, terms.Sender)
	case c.Duplicates:
		v.Reason = "more arrived than left, and FM packets arrive twice: the path duplicates packets"
	}
	return v
}

func idleReason(c *Counts, terms *Terms) string {
	if c.Sender.Obstacle == counters.MissingInterface || c.Sender.Obstacle != 0 && !c.Sender.Seen {
		return terms.Idle + "; " + describe(terms.Sender, c.Sender.Obstacle)
	}
	if c.Receiver.Obstacle == counters.MissingInterface {
		return terms.Idle + "; " + describe(terms.Receiver, c.Receiver.Obstacle)
	}
	return terms.Idle
}

func remarkedReason(terms *Terms) string {
	return "packets are missing from the flow's DSCP, and more of other classes reach " + terms.Receiver +
		" than were sent, so the path changes their class: select the flow by its ports alone"
}

// unseenReason says why a receiver that has never seen the flow may be unable to. It
// is empty if nothing suggests that: the path then truly loses the whole flow.
func unseenReason(c *Counts, terms *Terms) string {
	unseen := "the flow has never been seen at " + terms.Receiver
	switch {
	case c.Receiver.Obstacle != 0:
		return unseen + ", and " + describe(terms.Receiver, c.Receiver.Obstacle)
	case c.Receiver.Place == counters.Beside:
		return unseen + ", which neither owns its destination address nor routes for it: " +
			"measure on the host that does, or select the address as it arrives"
	case c.Sender.Place == counters.InsideNAT:
		return unseen + ", and " + terms.Sender + " has NAT rules: either the flow is blocked, or it must be selected by the address that it leaves with"
	case c.Translated:
		return unseen + ", and there is NAT on the path: either the flow is blocked, or NAT gives it other addresses or ports than expected"
	}
	return ""
}

func neverSeenNote(terms *Terms) string {
	return "the flow has never been seen at " + terms.Receiver + ": if the application works, look for NAT or a tunnel on the path"
}

func elsewhereNote(terms *Terms) string {
	return "the destination is not an address of " + terms.Receiver + ", so packets that reach it by another way count as lost"
}
