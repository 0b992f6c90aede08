package e2e

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// flood is 300,000 packets at 50,000 a second over a link that drops 1 in 100.
type flood struct {
	family    lab.Family
	flags     string
	reverse   bool
	forwarded bool
	// fpmLoss is the share of FMs and BRs that the link drops.
	fpmLoss float64
}

// Floods take turns, because each needs more than a core to keep its rate.
func TestFloodTotalsAreExact(t *testing.T) {
	for name, f := range map[string]flood{
		"ports":            {family: lab.IPv4, flags: "--dport 9000"},
		"IPv6":             {family: lab.IPv6, flags: "--dport 9000"},
		"DSCP":             {family: lab.IPv4, flags: "--dscp ef"},
		"addresses":        {family: lab.IPv4},
		"reverse":          {family: lab.IPv4, flags: "--direction reverse --sport 9000", reverse: true},
		"forwarded":        {family: lab.IPv4, flags: "--dport 9000", forwarded: true},
		"FMs and BRs lost": {family: lab.IPv4, flags: "--dport 9000", fpmLoss: 0.3},
	} {
		t.Run(name, f.test)
	}
}

func (f flood) test(t *testing.T) {
	topology := lab.Faulty
	if f.forwarded {
		topology = lab.Forwarded
	}
	r := &rig{Path: labtest.Path(t, topology), t: t, family: f.family}
	labtest.Responder(t, r.B)
	r.Link.Set(lab.Faults{DropShare: f.fpmLoss}, lab.FM, lab.BR)
	run := r.measure(f.flags + " --dst " + r.addr(r.Sink))
	truth := f.send(r)
	if f.fpmLoss == 0 {
		wantStatus(t, stop(run), report.OK)
	} else {
		awaitNext(run, report.Idle) // the closing exchange may be lost too
		run.Stop()
		if r.Link.Forward.Truth(lab.FM).Dropped.Packets == 0 || r.Link.Reverse.Truth(lab.BR).Dropped.Packets == 0 {
			t.Error("the link lost no FM or no BR")
		}
	}
	labtest.WantPackets(t, run.Summary(), truth)
}

func (f flood) send(r *rig) lab.Truth {
	const packets = 300_000
	from, to, lane := r.A, r.Sink, r.Link.Forward
	if f.reverse {
		from, to, lane = to, from, r.Link.Reverse
	}
	lane.Set(oneInHundred, lab.Business)
	start := time.Now()
	r.send(from, to, lab.UDPFlow{Packets: packets, Rate: 50_000, DSCP: 46})
	r.t.Logf("the machine allowed %.0f packets a second", packets/time.Since(start).Seconds())
	truth := lane.Truth(lab.Business)
	if truth.Offered.Packets != packets || truth.Dropped.Packets != packets/100 {
		r.t.Fatalf("the link did not do as told: %+v", truth)
	}
	return truth
}
