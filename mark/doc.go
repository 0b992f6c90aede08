// Package mark is the measurement agent of alternate marking (IPFPM, RFC 9341).
//
// An upstream agent gives a flow's own packets one of two colours, by the clock.
// Every agent on the path counts each block of one colour once it has passed,
// and reports over IPFIX to a Measurement Control Point: see package mcp.
//
// # Vocabulary
//
// A block is the packets that left in one period, and is numbered by the periods since
// 1970. Its window is the time in which packets of its colour belong to it: the period
// itself upstream, and further on a little more at both ends. Between two windows a
// colour is at rest, and a packet that has it then is a stray.
//
// A tap is a flow on one interface, or on all. Flows with the same data plane and timers
// form a group, whose timetable tells the kernel each block's window in advance. The
// kernel counts each block in one of six banks, so a late reading costs nothing. A tally
// turns a tap's banks into the running totals that are reported. A block that the agent
// cannot vouch for is void: the report says so and why, and the MCP gives no figure.
//
// # Goroutines and locks
//
// Each group has a goroutine, which reads a block once its window has closed and renews
// the timetable. The Agent's lock is taken before a group's, and exporting never blocks.
package mark
