package correlate

import (
	"cmp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

const (
	// firstBlock is the number of a test's block 0, at a period of one second.
	firstBlock = 1_800_000_000
	// Every simulated packet has this size.
	packetBytes, payloadBytes = 128, 100
)

// mcpStart is the MCP's own idea of when block 0 began, which is decades out.
var mcpStart = time.Unix(86400, 0)

type arrival struct {
	at time.Duration // since the start of block 0
	ipfpm.Record
}

// simAgent reports flow 7 at a period of one second, unless it is changed.
type simAgent struct {
	ipfpm.Record
	// ahead is its clock's error, in periods.
	ahead int
	// latency is added to the time at which it reads a block.
	latency time.Duration
	// stampAt, unless 0, is when in each block it sees the timed packet.
	stampAt time.Duration
	// untimed is how many of a block's packets its mean time leaves out.
	untimed int
	draft   bool
}

func newAgent(id ipfpm.AgentID, role mark.Role) *simAgent {
	return &simAgent{Record: ipfpm.Record{
		Kind: ipfpm.Loss, Agent: id, Flow: 7, HasStatus: true, Synced: true, Upstream: role == mark.Upstream,
		Setup: ipfpm.Setup{Role: uint8(role), LossBit: uint8(mark.DSCP0), TLPs: 1, Period: time.Second},
		Block: ipfpm.Block{Epoch: 1},
	}}
}

func (a *simAgent) void(reason ipfpm.VoidReason) {
	a.Block.Voids++
	a.Block.VoidReason = reason
}

func (a *simAgent) restart() {
	a.Packets, a.Octets, a.Block = 0, 0, ipfpm.Block{Epoch: a.Block.Epoch + 1}
	a.void(ipfpm.VoidStarting)
}

// count returns the records of a block in which the agent saw so many packets.
func (a *simAgent) count(block, packets int) []arrival {
	a.Packets += uint64(packets)
	a.Octets += uint64(packets * packetBytes)
	a.Block.PayloadOctets += uint64(packets * payloadBytes)
	period := a.Setup.Period
	read := time.Duration(block+1)*period + period/2
	if a.Upstream {
		read += 20*time.Millisecond - period/2
	}
	zero := time.Unix(firstBlock, 0).Add(time.Duration(a.ahead) * period)
	r := a.Record
	r.Period = number(zero.UnixNano()/int64(period) + int64(block))
	r.ExportTime, r.Block.Timed = zero.Add(read).Truncate(time.Second), a.stampAt != 0
	if a.draft {
		r.Setup, r.Block, r.HasStatus, r.Synced, r.Upstream = ipfpm.Setup{}, ipfpm.Block{}, false, false, false
	}
	list := []arrival{{read + a.latency, r}}
	if a.stampAt != 0 {
		r.Kind, r.Setup, r.Block = ipfpm.Delay, ipfpm.Setup{Role: r.Setup.Role}, ipfpm.Block{}
		if r.Setup.Role != 0 && a.Setup.DelayMethod == uint8(mark.Average) {
			r.Weight = uint64(packets - a.untimed)
		}
		r.Timestamp = zero.Add(time.Duration(block)*period + a.stampAt)
		list = slices.Insert(list, 0, arrival{read + a.latency, r})
	}
	return list
}

func (a *simAgent) announce(at time.Duration, kind ipfpm.Kind) arrival {
	r := a.Record
	r.Kind = kind
	return arrival{at, r}
}

// rig gathers arrivals, and then plays them to a Correlator.
type rig struct {
	up, down  *simAgent
	plans     []Plan
	arrivals  []arrival
	results   []report.Interval
	forgotten []string
	c         *Correlator
}

func newRig() *rig { return &rig{up: newAgent(1, mark.Upstream), down: newAgent(2, mark.Downstream)} }

func (r *rig) send(list ...arrival) { r.arrivals = append(r.arrivals, list...) }

// blocks has the two ends report from one block up to, but not including, another.
func (r *rig) blocks(from, to, sent, received int) {
	for b := from; b < to; b++ {
		r.send(r.up.count(b, sent)...)
		r.send(r.down.count(b, received)...)
	}
}

// play runs until a time, and calls Advance every step if that is not 0.
func (r *rig) play(until, step time.Duration) {
	r.results, r.forgotten = nil, nil
	r.c = New(Config{
		MaxFlows: 10,
		Emit:     func(iv report.Interval) { r.results = append(r.results, iv) },
		Forget:   func(name string) { r.forgotten = append(r.forgotten, name) },
	})
	r.c.Configure(mcpStart, r.plans)
	slices.SortStableFunc(r.arrivals, func(a, b arrival) int { return cmp.Compare(a.at, b.at) })
	var ticked time.Duration
	for _, a := range r.arrivals {
		if a.at > until {
			break
		}
		for ; step > 0 && ticked < a.at; ticked += step {
			r.c.Advance(mcpStart.Add(ticked))
		}
		_ = r.c.Add(mcpStart.Add(a.at), &a.Record) // tests of limits read Stats
	}
	r.c.Advance(mcpStart.Add(until))
}

// finish plays until the waits for the blocks that were reported are over.
func (r *rig) finish() {
	last := slices.MaxFunc(r.arrivals, func(a, b arrival) int { return cmp.Compare(a.at, b.at) })
	r.play(last.at+6*time.Second, 0)
}

func blockOf(iv report.Interval) int { return int(iv.PeriodNumber.Value) - firstBlock }

// expect returns flow 7's only result for a block, whose reason must have the words.
func (r *rig) expect(t *testing.T, block int, status report.Status, words ...string) report.Interval {
	t.Helper()
	found := slices.DeleteFunc(slices.Clone(r.results), func(iv report.Interval) bool { return blockOf(iv) != block || iv.Flow != "7" })
	if len(found) != 1 {
		t.Fatalf("block %d has %d results among %d", block, len(found), len(r.results))
	}
	check(t, found[0], status, words...)
	return found[0]
}

func check(t *testing.T, iv report.Interval, status report.Status, words ...string) {
	t.Helper()
	if iv.Status != status || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(iv.Reason.Value, w) }) {
		t.Fatalf("block %d is %s (%s); want %s with %q", blockOf(iv), iv.Status, iv.Reason.Value, status, words)
	}
	if status != report.OK && status != report.Idle && (iv.Loss != report.Loss{} || iv.Segments != nil || iv.Delay.Known) {
		t.Fatalf("block %d is %s, but has figures: %+v", blockOf(iv), status, iv)
	}
}

func (r *rig) expectLoss(t *testing.T, block int, sent, lost int64) report.Interval {
	t.Helper()
	iv := r.expect(t, block, report.OK)
	if iv.SentPackets != report.Some(sent) || iv.LostPackets != report.Some(lost) || iv.LostBytes != report.Some(lost*packetBytes) {
		t.Fatalf("block %d lost %v of %v; want %d of %d", block, iv.LostPackets, iv.SentPackets, lost, sent)
	}
	return iv
}
