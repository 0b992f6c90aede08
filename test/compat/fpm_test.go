package compat

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/sites"
	"github.com/flowpm/flowpm/report"
)

const runFlow = "fpm-initiator run --json -i 100ms --timeout 1m "

// burst sends datagrams over a few intervals, and waits until the lane has dealt with them.
func burst(t *testing.T, from *lab.Host, to netip.AddrPort, lane *lab.Lane) {
	t.Helper()
	_, err := from.SendUDP(t.Context(), lab.UDPFlow{To: to, Packets: 500, Rate: 1000})
	labtest.Check(t, errors.Join(err, lane.Drain()))
}

func TestActiveLossIsExact(t *testing.T) {
	forMixes(t, func(t *testing.T, initiator, responder version) {
		for _, c := range []struct {
			direction report.Direction
			family    lab.Family
			keyed     bool
		}{
			{report.Forward, lab.IPv4, false},
			{report.Reverse, lab.IPv6, false},
			{report.Forward, lab.IPv6, true},
			{report.Reverse, lab.IPv4, true},
		} {
			t.Run(fmt.Sprintf("%s/%v/keyed=%t", c.direction, c.family, c.keyed), func(t *testing.T) {
				p := labtest.Path(t, lab.Faulty)
				var keys string
				if c.keyed {
					keys = " --key-file " + save(t, "k1 c2d1f0a7b85e4c39a6d07e1b\n")
				}
				// The reverse direction swaps the ports, so there the flow is named by its source port.
				from, to, lane, port := p.A, p.B, p.Link.Forward, "--dport"
				if c.direction == report.Reverse {
					from, to, lane, port = p.B, p.A, p.Link.Reverse, "--sport"
				}
				lane.Set(lossy, lab.Business)
				_, err := to.SinkUDP(to.AddrPort(c.family, appPort))
				labtest.Check(t, err)
				responder.start(t, p.B, "fpm-responder"+keys).WaitLog("listening")
				run := initiator.start(t, p.A, runFlow+fmt.Sprintf("--direction %s %s %d %v", c.direction, port, appPort, p.B.Addr(c.family))+keys)
				run.WaitStatus(0, report.Idle)

				burst(t, from, to.AddrPort(c.family, appPort), lane)
				run.Stop()
				labtest.WantPackets(t, run.Summary(), lane.Truth(lab.Business))
				if s := run.Summary(); s.Status != report.OK || !s.RTT.Known {
					t.Errorf("the summary is not ok with a round trip: %+v", s)
				}
			})
		}
	})
}

// firstRelease knows only the draft's selectors, and cannot follow NAT.
const firstRelease = "0c0c42a"

func forFirstRelease(t *testing.T, test func(*testing.T, version)) {
	forReleases(t, func(t *testing.T, release version) {
		if release.String() == firstRelease {
			release.need(t)
			test(t, release)
		}
	})
}

// A Responder that skipped what it does not know would count some other flow.
func TestAnOldResponderRefusesAWideSelector(t *testing.T) {
	forFirstRelease(t, func(t *testing.T, release version) {
		p := labtest.Path(t, lab.Direct)
		release.start(t, p.B, "fpm-responder").WaitLog("listening")
		for _, selector := range []string{
			fmt.Sprintf("--src %v --dport 9000", p.A.Ports[0].Subnet(lab.IPv4)),
			"--dport 9000,9002",
			"--dport 9000-9009",
			"--proto any",
			"--dport 9000 --match-dscp ef",
		} {
			run := today.start(t, p.A, runFlow+selector+" "+p.B.Addr(lab.IPv4).String())
			if status := run.Wait(); status != 1 || run.Stdout() != "" {
				t.Errorf("%s: status %d, output %q; want status 1 and no record", selector, status, run.Stdout())
			}
			labtest.WantText(t, run.Stderr(), "too old", "selector")
		}
	})
}

// A mix need not measure a translated flow, but a figure that it gives must be true.
func TestNATGivesNoWrongFigure(t *testing.T) {
	forMixes(t, func(t *testing.T, initiator, responder version) {
		for name, plan := range map[string]sites.Plan{
			"client behind masquerade": {Client: sites.Traits{NAT: sites.RandomMasquerade}},
			"server behind 1:1 NAT":    {Server: sites.Traits{NAT: sites.OneToOne}},
			"client in a container":    {Client: sites.Traits{Place: sites.Inside}},
		} {
			t.Run(name, func(t *testing.T) {
				plan.Family = lab.IPv4
				n := sites.Build(t, plan)
				n.Link.Forward.Set(lossy, lab.Business)
				_, err := n.Server.App.SinkUDP(netip.AddrPortFrom(n.Server.AppAddr, appPort))
				labtest.Check(t, err)
				responder.start(t, n.Server.Meter, "fpm-responder").WaitLog("listening")
				run := initiator.start(t, n.Client.Meter, runFlow+fmt.Sprintf("--dport %d %v", appPort, n.Server.PublicMeter))
				run.WaitIntervals(1)

				burst(t, n.Client.App, netip.AddrPortFrom(n.Dial, appPort), n.Link.Forward)
				sent := time.Now()
				run.WaitInterval(0, "an interval after the traffic", func(i report.Interval) bool { return i.Time.After(sent) })
				run.Signal(os.Interrupt)
				run.Wait() // the status is 1 if nothing was measured
				s := run.Summary()
				t.Log(s.Status, s.Reason.Value)
				if s.Status == report.OK {
					labtest.WantPackets(t, s, n.Link.Forward.Truth(lab.Business))
					return
				}
				if s.Status != report.NAT || s.Reason.Value == "" || s.LossRatio.Known {
					t.Errorf("the summary is neither ok, nor nat with a reason and no loss: %+v", s)
				}
				for _, i := range run.Intervals() {
					labtest.WantNoFigure(t, i)
				}
			})
		}
	})
}
