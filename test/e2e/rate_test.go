package e2e

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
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
			r := newRig(t, lab.Routed, lab.IPv4)
			for _, command := range setup {
				r.tc(command)
			}
			before, bottleneck := r.tc("class show dev eth0")+r.rootQdiscRate(), r.B.Ports[0].Peer
			r.check(bottleneck.Limit(20e6, 125000))
			run := r.measure("--dport 9000 --min-rate 2mbit --max-rate 60mbit --shaper " + target)
			r.offer40Mbit()

			// A stalled machine spoils a window, so wait for a good one. It spans a whole climb and cut.
			run.WaitUntil("16 to 24 Mbit/s with loss under 1%", func() bool {
				shaped, passed, loss := r.watch(bottleneck, 5*time.Second)
				return shaped <= 24e6 && passed >= 16e6 && loss < 0.01
			})
			r.check(bottleneck.Limit(1e9, 125000))
			run.WaitUntil("a climb past 28 Mbit/s", func() bool {
				_, passed, _ := r.watch(bottleneck, time.Second)
				all := run.Intervals()
				return passed > 28e6 && all[len(all)-1].AdvisedRate > 28e6
			})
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

// offer40Mbit sends from A to B until the test ends.
func (r *rig) offer40Mbit() {
	const rate = 3500
	flow := lab.UDPFlow{To: r.B.AddrPort(r.family, appPort), Size: 1400, Rate: rate, Packets: 150 * rate}
	application, err := r.B.ListenUDP(flow.To)
	r.check(err)
	ended := make(chan error)
	go func() {
		_, err := r.A.SendUDP(r.t.Context(), flow)
		ended <- err
	}()
	r.t.Cleanup(func() {
		if err := <-ended; !errors.Is(err, context.Canceled) {
			r.t.Errorf("the traffic ended early: %v", err)
		}
		application.Close()
	})
}

// watch returns the kernel's figures for a while: the bits a second that leave
// A's shaper and the bottleneck, and the bottleneck's loss ratio.
func (r *rig) watch(bottleneck *lab.Port, window time.Duration) (shaped, passed, loss float64) {
	read := func(p *lab.Port) lab.QueueTruth {
		truth, err := p.Queue()
		r.check(err)
		return truth
	}
	start, atShaper, atBottleneck := time.Now(), read(r.Cable.A), read(bottleneck)
	time.Sleep(window)
	shaped, _ = read(r.Cable.A).Since(atShaper)
	passed, loss = read(bottleneck).Since(atBottleneck)
	seconds := time.Since(start).Seconds()
	r.t.Logf("shaped %.1f Mbit/s, passed %.1f Mbit/s, lost %.2f%%", shaped/seconds/1e6, passed/seconds/1e6, 100*loss)
	return shaped / seconds, passed / seconds, loss
}
