package e2e

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// markPlanes are the data planes on which a marking test runs, unless it names one.
var markPlanes = []string{"nft", "bpf"}

const (
	trusted     = "clock = 'trusted'\n"
	embeddedMCP = "[mcp]\nlisten = ':4739'\n"
	// appDSCP is EF, which leaves dscp0 and dscp4 free.
	appDSCP = 46
	appECN  = 2
)

// markRig is a path whose agents report to an MCP on B.
type markRig struct {
	*rig
	dataplane string
	mcp       *labtest.Process
}

func newMarkRig(t *testing.T, topology lab.Topology, dataplane string) *markRig {
	t.Helper()
	labtest.NeedRoot(t) // the kernel lets no user namespace rewrite headers
	return &markRig{rig: bareRig(t, topology, lab.IPv4), dataplane: dataplane}
}

func forPlanes(t *testing.T, topology lab.Topology, test func(*testing.T, *markRig)) {
	t.Parallel()
	for _, plane := range markPlanes {
		t.Run(plane, func(t *testing.T) { test(t, newMarkRig(t, topology, plane)) })
	}
}

// daemon runs a command on a configuration, and waits until it works.
func (r *markRig) daemon(h *lab.Host, command, config string) *labtest.Process {
	r.t.Helper()
	words := strings.Fields(command)
	if words[0] != "fpm-mcp" {
		config = fmt.Sprintf("dataplane = %q\n%s", r.dataplane, config)
	}
	file, err := r.File(config)
	r.check(err)
	p := labtest.Start(r.t, h, labtest.Binary(r.t, words[0]), append(words[1:], "--json", "--config", file)...)
	p.WaitLog(`"ready"`)
	return p
}

// agent runs fpm-responder with a trusted clock.
func (r *markRig) agent(h *lab.Host, sections ...string) *labtest.Process {
	r.t.Helper()
	return r.daemon(h, "fpm-responder", trusted+strings.Join(sections, ""))
}

// id is an [agent] that reports to B over UDP, with more keys if any.
func (r *markRig) id(id int, keys ...string) string {
	return lab.AgentSection(id, r.B) + strings.Join(keys, "\n") + "\n"
}

// markEnds makes A agent 1, and B agent 2 with an MCP that learns the flows.
func (r *markRig) markEnds(flows ...lab.Marking) {
	r.t.Helper()
	r.mcp = r.agent(r.B, r.id(2), marks("downstream", flows), embeddedMCP)
	r.agent(r.A, r.id(1), marks("upstream", flows))
}

func marks(role string, flows []lab.Marking, keys ...string) (text string) {
	for _, m := range flows {
		text += m.Section(role, keys...)
	}
	return text
}

// declared is an [[mcp.flow]] for each flow.
func declared(flows []lab.Marking, keys ...string) (text string) {
	for _, m := range flows {
		text += fmt.Sprintf("[[mcp.flow]]\nid = %d\nname = 'port-%[1]d'\n%s\n", m.Port, strings.Join(keys, "\n"))
	}
	return text
}

// inBothFamilies is two flows on dscp0, at a port and the next.
func inBothFamilies(port uint16, proto string) []lab.Marking {
	return []lab.Marking{
		{Port: port, Family: lab.IPv4, Proto: proto, LossBit: "dscp0"},
		{Port: port + 1, Family: lab.IPv6, Proto: proto, LossBit: "dscp0"},
	}
}

// stream is light traffic of a marked flow, and the application that receives it.
type stream struct {
	sink *lab.UDPSink
	stop func()
}

// stream sends datagrams of a size from each host to a port's address.
func (r *markRig) stream(m lab.Marking, size int, to *lab.Port, from ...*lab.Host) stream {
	r.t.Helper()
	// Flows at different rates do not fall in step with a link that drops every Nth packet.
	flow := lab.UDPFlow{
		To: to.AddrPort(m.Family, m.Port), Size: size, DSCP: appDSCP, ECN: appECN,
		Packets: math.MaxInt16, Rate: 100 + int(m.Port%10)*7,
	}
	sink, err := to.Host.SinkUDP(flow.To)
	r.check(err)
	var stops []func()
	for _, h := range from {
		stops = append(stops, labtest.KeepSending(r.t, func(ctx context.Context) error {
			_, err := h.SendUDP(ctx, flow)
			return err
		}))
	}
	return stream{sink, func() {
		for _, stop := range stops {
			stop()
		}
	}}
}

// streams sends every flow from the path's Source to its Sink.
func (r *markRig) streams(flows []lab.Marking) (all []stream) {
	r.t.Helper()
	for i, m := range flows {
		all = append(all, r.stream(m, 100+i, r.Sink.Ports[0], r.Source))
	}
	return all
}

// results are the MCP's records of a flow so far.
func (r *markRig) results(m lab.Marking) []report.Interval {
	r.t.Helper()
	return slices.DeleteFunc(slices.Clone(r.mcp.Intervals()), func(i report.Interval) bool {
		return i.Method != report.Mark || !strings.Contains(i.Flow, fmt.Sprint(m.Port))
	})
}

func period(i report.Interval) int64 { return int64(i.PeriodNumber.Value) }

func isOK(i report.Interval) bool { return i.Status == report.OK }

func only(records []report.Interval, match func(report.Interval) bool) []report.Interval {
	return slices.DeleteFunc(slices.Clone(records), func(i report.Interval) bool { return !match(i) })
}

// await waits until a flow's records are as described, and returns them.
func (r *markRig) await(m lab.Marking, what string, enough func([]report.Interval) bool) (records []report.Interval) {
	r.t.Helper()
	defer func() {
		if !enough(records) {
			for _, i := range records {
				r.t.Log(i.Flow, period(i), i.Status, i.Reason.Value, i.DelayReason.Value)
			}
		}
	}()
	r.mcp.WaitUntil(fmt.Sprintf("flow %d to have %s", m.Port, what), func() bool {
		records = r.results(m)
		return enough(records)
	})
	return records
}

// awaitSome waits for n matching records, and returns all that match.
func (r *markRig) awaitSome(m lab.Marking, n int, what string, match func(report.Interval) bool) []report.Interval {
	r.t.Helper()
	return only(r.await(m, fmt.Sprint(n, " records ", what), func(all []report.Interval) bool {
		return len(only(all, match)) >= n
	}), match)
}

// mostVoid is what one packet voids that a stalled link holds past its block's reading:
// that block and its neighbours. A stalled agent voids nothing.
const mostVoid = 3

// awaitRun waits for n ok periods in a row, after the one numbered since. From the
// first ok one on, at most mostVoid periods may go uncounted.
func (r *markRig) awaitRun(m lab.Marking, n int, since int64) {
	r.t.Helper()
	var void int64
	records := r.await(m, fmt.Sprint(n, " ok periods in a row"), func(all []report.Interval) bool {
		run, last := 0, int64(0)
		void = 0
		for _, i := range all {
			if period(i) <= since || !isOK(i) && (i.Status != report.Idle || last == 0) {
				continue
			}
			if last != 0 {
				void += max(0, period(i)-last-max(1, int64(i.Duration.Value/lab.MarkPeriod)))
			}
			if period(i) != last+1 || !isOK(i) {
				run = 0
			}
			if isOK(i) {
				run++
			}
			if run == n {
				return true
			}
			last = period(i)
		}
		return false
	})
	if void > mostVoid {
		r.t.Errorf("flow %d has %d void periods before %d ok ones in a row: %+v", m.Port, void, n, records)
	}
}

func lossy(i report.Interval) bool { return isOK(i) && i.LostBytes.Value != 0 }

// wantExact demands the truth of every record that has counts, and no counts
// of the rest. There is one ledger for each stage of the path.
func (r *markRig) wantExact(m lab.Marking, stages ...*lab.Ledger) {
	r.t.Helper()
	labtest.WantExactBlocks(r.t, m, r.results(m), stages...)
}

// wantExactLoss waits for three periods in a row and some loss, and demands the truth.
func (r *markRig) wantExactLoss(flows []lab.Marking, stages ...*lab.Ledger) {
	r.t.Helper()
	for _, m := range flows {
		r.awaitRun(m, 3, 0)
		r.awaitSome(m, 1, "with loss", lossy)
	}
	for _, m := range flows {
		r.wantExact(m, stages...)
	}
}
