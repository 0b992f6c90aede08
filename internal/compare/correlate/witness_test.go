package correlate

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// A silence is of the 40 blocks from silentFrom on, with ten before it and ten after.
// As it ends, the MCP is still waiting for the reports of all but so many.
const silentFrom, silentTo, settled = 10, 50, 37

// traffic gives the packets of a block, which it numbers from the first of the silence.
type traffic func(n int) (sent, received int)

func allLost(int) (sent, received int)  { return 100, 0 }
func noneLost(int) (sent, received int) { return 100, 100 }
func noneSent(int) (sent, received int) { return 0, 0 }

// backsOff retransmits as TCP does, at intervals that double.
func backsOff(n int) (sent, received int) {
	if slices.Contains([]int{0, 1, 3, 6, 12, 25}, n) {
		return 1, 0
	}
	return 0, 0
}

// until has the flow resume after so many blocks, slowly at first, though the reports do not.
func (before traffic) until(blocks int) traffic {
	return func(n int) (sent, received int) {
		switch {
		case n < blocks:
			return before(n)
		case n == blocks:
			return 30, 30
		}
		return 100, 100
	}
}

type silenceCase struct {
	silent  []mark.Role
	tcp     bool
	traffic traffic
	// returns, if set, is done to the silent agent before it reports again.
	returns func(*simAgent)
	// during is the unavailable time while the silence lasts, and after once it has ended, in seconds.
	during, after int
}

func (c *silenceCase) rig() *rig {
	r := newRig()
	if c.tcp {
		r.up.Selector.Proto, r.down.Selector.Proto = counters.TCP, counters.TCP
	}
	r.send(r.up.announce(0, ipfpm.FlowOptions), r.down.announce(0, ipfpm.FlowOptions))
	r.blocks(0, silentFrom, 100, 100)
	for block := silentFrom; block < silentTo; block++ {
		sent, received := c.traffic(block - silentFrom)
		if list := r.up.count(block, sent); !slices.Contains(c.silent, mark.Upstream) {
			r.send(list...)
		}
		if list := r.down.count(block, received); !slices.Contains(c.silent, mark.Downstream) {
			r.send(list...)
		}
	}
	if c.returns != nil {
		c.returns(map[mark.Role]*simAgent{mark.Upstream: r.up, mark.Downstream: r.down}[c.silent[0]])
	}
	r.blocks(silentTo, silentTo+10, 100, 100)
	return r
}

// wantUnavailable adds up the records as docs/history.md says, and allows two blocks for the edges.
func (r *rig) wantUnavailable(t *testing.T, until time.Duration, seconds int) {
	t.Helper()
	r.play(until, 0)
	var got time.Duration
	for _, iv := range r.results {
		got += iv.Unavailable.Value
		lossy := iv.LossRatio.Value > report.UnavailableLoss
		if lossy {
			got += iv.Duration.Value
		}
		if lossy || iv.Outage.Value.Withdrawn {
			got -= iv.Outage.Value.Duration
		}
	}
	if want := time.Duration(seconds) * time.Second; (got-want).Abs() > 2*time.Second || want == 0 && got != 0 {
		t.Errorf("after %s, %s is unavailable; want %s", until, got, want)
	}
}

func TestWhichSilencesAreUnavailable(t *testing.T) {
	up, down := []mark.Role{mark.Upstream}, []mark.Role{mark.Downstream}
	restarts, wakes := (*simAgent).restart, func(a *simAgent) { a.void(ipfpm.VoidLateTimer) }
	inBursts := func(n int) (sent, received int) { return 100 * (1 - min(n%5, 1)), 100 * (1 - min(n%5, 1)) }
	ends := func(n int) (sent, received int) { return 100 * (1 - min(n/10, 1)), 100 * (1 - min(n/10, 1)) }
	for name, c := range map[string]silenceCase{
		"a dead path, seen upstream":        {silent: down, traffic: allLost, during: settled, after: 40},
		"a dead path, seen downstream":      {silent: up, traffic: allLost, during: settled, after: 40},
		"the receiver then restarts":        {silent: down, traffic: allLost, returns: restarts, during: settled, after: 40},
		"the sender then restarts":          {silent: up, traffic: allLost, returns: restarts, during: settled, after: 40},
		"TCP, seen upstream":                {silent: down, tcp: true, traffic: backsOff, during: settled, after: 40},
		"TCP, seen downstream":              {silent: up, tcp: true, traffic: backsOff, during: settled, after: 40},
		"TCP resumes first, upstream":       {silent: down, tcp: true, traffic: traffic(backsOff).until(28), during: 28, after: 28},
		"TCP resumes first, downstream":     {silent: up, tcp: true, traffic: traffic(backsOff).until(28), during: 28, after: 28},
		"only the reports are lost":         {silent: down, traffic: noneLost, during: settled},
		"the receiver was suspended":        {silent: down, traffic: noneLost, returns: wakes, during: settled},
		"a stopped sender":                  {silent: up, traffic: noneLost, returns: restarts},
		"a stopped sender, and then calm":   {silent: up, traffic: ends, returns: restarts},
		"a stopped sender of bursts":        {silent: up, traffic: inBursts, returns: restarts, during: 4},
		"a stopped receiver of TCP":         {silent: down, tcp: true, traffic: noneLost, returns: restarts},
		"a stopped receiver, and then calm": {silent: down, tcp: true, traffic: ends, returns: restarts},
		"a flow that pauses":                {silent: up, traffic: noneSent, during: settled},
		"no witness":                        {silent: slices.Concat(up, down), traffic: noneLost, returns: restarts},
	} {
		t.Run(name, func(t *testing.T) {
			r := c.rig()
			r.wantUnavailable(t, silentTo*time.Second+10*ms, c.during)
			r.wantUnavailable(t, (silentTo+10)*time.Second, c.after)
		})
	}
}

func TestUnmarkedPacketsShowThatTheFlowArrives(t *testing.T) {
	r := newRig()
	r.blocks(0, silentFrom, 100, 100)
	for block := silentFrom; block < silentTo; block++ {
		r.down.void(ipfpm.VoidStrays)
		r.send(r.down.count(block, 0)...)
	}
	r.wantUnavailable(t, silentTo*time.Second, 0)
}

func TestAListedAgentThatWithdrawsIsNoOutage(t *testing.T) {
	r := (&silenceCase{silent: []mark.Role{mark.Downstream}, traffic: noneLost}).rig()
	r.plans = []Plan{{ID: 7, Upstream: []ipfpm.AgentID{1}, Downstream: []ipfpm.AgentID{2}}}
	leaving := r.down.announce(silentFrom*time.Second, ipfpm.FlowOptions)
	leaving.Withdrawn = true
	r.send(leaving)
	r.wantUnavailable(t, silentTo*time.Second, 0)
}

func TestAShortSilenceThatEndsInARestartIsAGap(t *testing.T) {
	r := newRig()
	r.blocks(0, 10, 100, 100)
	for block := 10; block < 17; block++ {
		r.send(r.up.count(block, 100)...)
	}
	r.down.restart()
	r.blocks(17, 25, 100, 100)
	r.wantUnavailable(t, 17*time.Second+10*ms, 5)
	r.wantUnavailable(t, 25*time.Second, 0)
}

func TestLongTimeWithoutAWitnessIsNotClaimed(t *testing.T) {
	r := newRig()
	r.blocks(0, 10, 100, 100)
	for block := 10; block < 70; block++ {
		if list := r.up.count(block, 100); block < 20 || block >= 60 {
			r.send(list...)
		}
	}
	r.wantUnavailable(t, 70*time.Second, 10)
}

func TestAnOutageOutlastsEveryRestoring(t *testing.T) {
	for _, silent := range []mark.Role{mark.Upstream, mark.Downstream} {
		r := (&silenceCase{silent: []mark.Role{silent}, tcp: true, traffic: traffic(backsOff).until(28)}).rig()
		r.wantUnavailable(t, time.Minute, 28)
		if got := r.playRestoring(t, time.Minute); !reflect.DeepEqual(got, r.results) {
			t.Errorf("got %+v\nwant %+v", got, r.results)
		}
	}
}
