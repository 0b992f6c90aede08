package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestEachFaultOfMarkingHasItsOwnStatusAndNoFigure(t *testing.T) {
	forPlanes(t, lab.Star(3, 1), func(t *testing.T, r *markRig) {
		var flows []lab.Marking
		for n := range uint16(5) {
			flows = append(flows, lab.Marking{Port: appPort + n, Family: lab.IPv4, LossBit: "dscp0", Delay: "first"})
		}
		healthy, wiped, mismatched, unsynced, unreported := flows[0], flows[1], flows[2], flows[3], flows[4]
		clockless, silenced := r.Inbound[1].A.Host, r.Inbound[2].A.Host
		ledger := lab.NewLedger(flows, r.Inbound...)
		r.Link.Forward.Set(lab.Faults{Rewrite: func(p *lab.Packet) {
			if p.Dst.Port() == wiped.Port {
				p.SetDSCP(0)
			}
		}}, lab.Business)

		r.mcp = r.agent(r.B, r.id(4), marks("downstream", flows), embeddedMCP)
		r.agent(r.A, r.id(1), marks("upstream", flows[:2]), strings.Replace(mismatched.Section("upstream"), `"1s"`, `"2s"`, 1))
		// Nothing serves time on Middle.
		r.daemon(clockless, "fpm-responder", fmt.Sprintf("ntp = %q\n", r.addr(r.Middle))+r.id(2)+unsynced.Section("upstream"))
		r.agent(silenced, r.id(3), unreported.Section("upstream"))
		r.streams(flows[:3])
		r.stream(unsynced, 100, r.B.Ports[0], clockless)
		r.stream(unreported, 100, r.B.Ports[0], silenced)

		r.awaitRun(unreported, 1, 0)
		r.Inbound[2].Forward.Set(lab.Faults{Dark: true}, lab.IPFIX)
		dark := lab.PeriodAt(time.Now())
		r.awaitStatus(unreported, report.Incomplete, dark, "3")
		r.Inbound[2].Forward.Set(lab.Faults{}, lab.IPFIX)

		r.awaitStatus(wiped, report.Remarked, 0)
		r.awaitStatus(mismatched, report.Mismatch, 0, "1s", "2s")
		r.awaitStatus(unsynced, report.Unsynced, 0, "2")
		r.awaitRun(healthy, 2, 0)
		r.awaitRun(unreported, 1, dark)
		r.wantExact(healthy, ledger)
		r.wantExact(unreported, ledger)
		for _, m := range []lab.Marking{wiped, mismatched, unsynced} {
			for _, i := range r.results(m) {
				if i.Status == report.Idle && i.SentPackets == report.Some[int64](0) {
					continue // the traffic had not begun
				}
				labtest.WantNoFigure(t, i)
				labtest.WantNull(t, i.Flow+"'s delay", i.Delay)
			}
		}
	})
}

// awaitStatus waits for a status, from a period on, and checks what its reason names.
func (r *markRig) awaitStatus(m lab.Marking, status report.Status, from int64, named ...string) {
	r.t.Helper()
	i := r.awaitSome(m, 1, "with status "+string(status), func(i report.Interval) bool {
		return i.Status == status && period(i) >= from
	})[0]
	labtest.WantText(r.t, i.Reason.Value, named...)
	labtest.WantNoFigure(r.t, i)
}

func TestTrafficOutlivesAKilledAgentAndNoLossIsInvented(t *testing.T) {
	t.Parallel()
	for _, victim := range []string{"upstream", "downstream"} {
		t.Run(victim, func(t *testing.T) {
			forPlanes(t, lab.Faulty, func(_ *testing.T, r *markRig) { r.killAndRestart(victim) })
		})
	}
}

func (r *markRig) killAndRestart(victim string) {
	flows := inBothFamilies(9000, "udp")
	r.Link.Forward.Set(oneInHundred, lab.Business)
	ledger := r.mortalLedger(flows)
	r.mcp = r.daemon(r.B, "fpm-mcp", embeddedMCP)
	hosts := map[string]*lab.Host{"upstream": r.A, "downstream": r.B}
	configs := map[string]string{"upstream": r.id(1) + marks("upstream", flows), "downstream": r.id(2) + marks("downstream", flows)}
	agent := r.agent(hosts[victim], configs[victim])
	for role, h := range hosts {
		if role != victim {
			r.agent(h, configs[role])
		}
	}
	streams := r.streams(flows)
	r.awaitRun(flows[0], 1, 0)

	// Unmarked packets now look like those of the even block that has just been reported.
	sleepUntilPhase(lab.MarkPeriod + 650*time.Millisecond)
	ledger.kill(agent)
	for _, s := range streams {
		sofar, err := s.sink.Wait(0)
		r.check(err)
		_, err = s.sink.Wait(sofar.Packets + 50)
		r.check(err)
	}

	r.agent(hosts[victim], configs[victim])
	restarted := lab.PeriodAt(time.Now())
	for _, m := range flows {
		r.awaitRun(m, 1, restarted)
		r.awaitSome(m, 1, "that show the gap", func(i report.Interval) bool { return !isOK(i) && period(i) >= restarted-1 })
		r.wantExact(m, ledger.marked)
	}
	r.endStreams(streams)
	for n, m := range flows {
		r.arrivals(m, streams[n], ledger.all)
	}
}
