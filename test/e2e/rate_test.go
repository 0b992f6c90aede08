package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestTheShaperSettlesAtABottleneckAndClimbsWhenItLifts(t *testing.T) {
	t.Parallel()
	for target, setup := range map[string][]string{
		"eth0": {"qdisc add dev eth0 root tbf rate 100mbit burst 32000 limit 90000"},
		"eth0:1:10": {
			"qdisc add dev eth0 root handle 1: htb default 10",
			"class add dev eth0 parent 1: classid 1:10 htb rate 100mbit burst 32000 cburst 32000 quantum 1514",
			"qdisc add dev eth0 parent 1:10 pfifo limit 60",
		},
	} {
		t.Run(target, func(t *testing.T) {
			r := bareRig(t, routedFromSource, lab.IPv4)
			keys := "--key-file=" + r.saveKeys("k1 "+sharedSecret) // with a key, A may ask about a flow that it forwards
			labtest.Responder(t, r.B, keys)
			for _, command := range setup {
				r.tc(command)
			}
			before, bottleneck := r.tc("class show dev eth0")+r.rootQdiscRate(), r.B.Ports[0].Peer
			r.check(bottleneck.Limit(20e6, 125000))
			run := r.measure(fmt.Sprintf("--src %s --dport 9000 --min-rate 2mbit --max-rate 60mbit --shaper %s %s", r.addr(r.Source), target, keys))
			r.offer40Mbit()

			// The shaper starts at 60 Mbit/s, and the cuts from there overflow the bottleneck.
			first := run.WaitInterval(0, "a cut to the bottleneck's rate", func(i report.Interval) bool {
				return i.AdvisedRate > 0 && i.AdvisedRate < 20e6
			})
			r.wantSettled(run, bottleneck, slices.IndexFunc(run.Intervals(), func(i report.Interval) bool { return i.Time.Equal(first.Time) }))

			r.check(bottleneck.Limit(1e9, 125000))
			run.WaitInterval(len(run.Intervals()), "advice past 28 Mbit/s", func(i report.Interval) bool { return i.AdvisedRate > 28e6 })
			run.WaitUntil("the shaper to follow it", func() bool { return r.shaperRate() > 28e6 })
			run.Stop()
			if after := r.tc("class show dev eth0") + r.rootQdiscRate(); after != before {
				t.Errorf("the shaper was left as\n%s\nwant\n%s", after, before)
			}
		})
	}
}

func (r *rig) tc(command string) string {
	r.t.Helper()
	return labtest.Run(r.t, r.A, labtest.Tool(r.t, "tc"), strings.Fields(command)...)
}

// rootQdiscRate is empty for a root qdisc that has no rate.
func (r *rig) rootQdiscRate() string {
	_, rate, _ := strings.Cut(r.tc("qdisc show dev eth0 root"), " rate ")
	return rate
}

// routedFromSource is Source, the routers A and Middle, and B, on plain cables.
func routedFromSource(p *lab.Path) (err error) {
	var errs [7]error
	p.Source, errs[0] = p.Host("source")
	p.A, errs[1] = p.Router("a")
	p.Middle, errs[2] = p.Router("middle")
	p.B, errs[3] = p.Host("b")
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	p.Cable, errs[4] = p.Lab.Cable(p.A, p.Middle)
	_, errs[5] = p.Lab.Cable(p.Middle, p.B)
	_, errs[6] = p.Lab.Cable(p.Source, p.A)
	return errors.Join(errs[:]...)
}

// offer40Mbit sends from Source to B until the test ends. The kernel paces it, from a queue
// that lasts half a second, so the rate does not depend on when this process runs.
func (r *rig) offer40Mbit() {
	// Each socket may have only so much in the queue, and waits for room.
	const sockets, packetsEach = 40, 15_000
	r.check(r.Source.Ports[0].Limit(40e6, 16<<20))
	to := r.B.AddrPort(r.family, appPort)
	application, err := r.B.ListenUDP(to)
	r.check(err)
	r.t.Cleanup(func() { application.Close() })
	for range sockets {
		conn, err := r.Source.ListenUDP(netip.AddrPort{})
		r.check(err)
		labtest.KeepSending(r.t, func(ctx context.Context) (err error) {
			context.AfterFunc(ctx, func() { conn.Close() })
			payload := make([]byte, 1400)
			for n := 0; n < packetsEach && err == nil; n++ {
				_, err = conn.WriteToUDPAddrPort(payload, to)
			}
			return err
		})
	}
}

// shaperRate is the kernel's word on the rate of A's HTB class, or else of its root TBF, in bits a second.
func (r *rig) shaperRate() (rate uint64) {
	r.check(r.Cable.A.Do(func(link netlink.Link) error {
		qdiscs, qdiscErr := netlink.QdiscList(link)
		for _, q := range qdiscs {
			if tbf, ok := q.(*netlink.Tbf); ok {
				rate = 8 * tbf.Rate
			}
		}
		classes, classErr := netlink.ClassList(link, netlink.HANDLE_NONE)
		for _, c := range classes {
			if htb, ok := c.(*netlink.HtbClass); ok {
				rate = 8 * htb.Rate
			}
		}
		return errors.Join(qdiscErr, classErr)
	}))
	return rate
}

// wantSettled judges one window, which spans at least a whole climb and cut. It goes by the shaper's
// setting and the bottleneck's counts, and not by this process's clock.
func (r *rig) wantSettled(run *labtest.Process, bottleneck *lab.Port, from int) {
	r.t.Helper()
	const window, drain = 120, 10 // intervals
	run.WaitIntervals(from + drain)
	before, err := bottleneck.Queue()
	r.check(err)
	var highest uint64
	run.WaitUntil("the shaper to climb to the bottleneck's rate", func() bool {
		highest = max(highest, r.shaperRate())
		return highest > 19e6 && len(run.Intervals()) >= from+drain+window
	})
	after, err := bottleneck.Queue()
	r.check(err)
	if _, loss := after.Since(before); highest > 24e6 || loss >= 0.01 {
		r.t.Errorf("the shaper reached %d bit/s and the bottleneck lost %.2f%%, want at most 24 Mbit/s and under 1%%", highest, 100*loss)
	}
	r.wantShallowCuts(run.Intervals()[from:])
}

// wantShallowCuts fails a controller that swings. By docs/rate.md a cut goes to 87% of what
// arrived, which is the bottleneck's rate unless the whole machine was held up.
func (r *rig) wantShallowCuts(records []report.Interval) {
	r.t.Helper()
	const recent = 6 // intervals, which hold a round and the one before it
	for n := recent; n < len(records); n++ {
		arrived := 20e6
		for _, i := range records[n-recent : n+1] {
			if i.Duration.Known && i.ReceivedBytes.Known {
				arrived = min(arrived, 8*float64(i.ReceivedBytes.Value)/i.Duration.Value.Seconds())
			}
		}
		if was, now := records[n-1].AdvisedRate, records[n].AdvisedRate; now < was && float64(now) < 0.8*arrived {
			r.t.Errorf("the advice fell from %v to %v, though at least %.0f bit/s arrived", was, now, arrived)
		}
	}
}
