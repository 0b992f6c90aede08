package judge

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

var testTerms = Terms{Sender: "A", Receiver: "B", Idle: "nothing was sent", Surplus: "too much arrived"}

func both(sent, received int64) report.Optional[report.Tally] {
	return report.Some(report.Tally{Sent: sent, Received: received})
}

// count is what one end has of a second of traffic.
type count struct {
	packets, payload int64
	class            uint8
}

func udp(sent, received count) Counts {
	return Counts{
		Traffic: report.Traffic{
			Packets: both(sent.packets, received.packets), PayloadBytes: both(sent.payload, received.payload),
			Bytes: both(sent.payload+28*sent.packets, received.payload+28*received.packets), Duration: time.Second,
		},
		Sender: End{SizeClass: sent.class, Seen: sent.packets > 0}, Receiver: End{SizeClass: received.class, Seen: received.packets > 0},
		Datagrams: true,
	}
}

// tcp is counted by meters that take aggregates apart, and count so many bare acknowledgements.
func tcp(sent, received count, acksSent, acksReceived int64) Counts {
	c := udp(sent, received)
	c.Datagrams, c.Sender.WirePackets, c.Receiver.WirePackets, c.EmptyPackets = false, true, true, both(acksSent, acksReceived)
	return c
}

func but(c Counts, change func(*Counts)) Counts {
	change(&c)
	return c
}

func TestWhatTheTwoEndsCountsShow(t *testing.T) {
	plain := count{1000, 1e6, 10}
	lossless, lossy, dark := udp(plain, plain), udp(plain, count{990, 990e3, 10}), udp(plain, count{})
	const none = report.Basis("")
	for name, c := range map[string]struct {
		counts Counts
		status report.Status
		basis  report.Basis
		ratio  float64
		reason string
	}{
		"plain loss":      {lossy, report.OK, report.Packets, 0.01, ""},
		"large ones lost": {udp(count{1000, 2e5, 11}, count{900, 6e4, 11}), report.OK, report.Packets, 0.1, ""},
		"nothing sent":    {udp(count{}, count{}), report.Idle, report.Packets, 0, "nothing was sent"},

		"duplication":         {udp(plain, count{1100, 1100e3, 10}), report.Surplus, none, 0, "too much arrived"},
		"known duplication":   {but(udp(plain, count{1100, 1100e3, 10}), func(c *Counts) { c.Duplicates = true }), report.Surplus, none, 0, "duplicates"},
		"sender sees nothing": {udp(count{}, plain), report.Surplus, none, 0, "never been seen at A"},

		"GSO at the sender":    {udp(count{100, 1e6, 14}, count{990, 990e3, 10}), report.OK, report.PayloadBytes, 0.01, "offloads"},
		"GRO at the receiver":  {udp(plain, count{100, 1e6, 14}), report.OK, report.PayloadBytes, 0, "offloads"},
		"small aggregates":     {udp(count{500, 1e5, 8}, count{600, 1e5, 8}), report.OK, report.PayloadBytes, 0, "offloads"},
		"both ends, with loss": {udp(count{100, 1e6, 14}, count{300, 990e3, 14}), report.OK, report.PayloadBytes, 0.01, "offloads"},
		"both ends alike":      {udp(count{100, 1e5, 10}, count{100, 99e3, 10}), report.OK, report.PayloadBytes, 0.01, "offloads"},
		"known aggregates":     {but(lossless, func(c *Counts) { c.Sender.Caveats = counters.Aggregates }), report.OK, report.PayloadBytes, 0, "offloads"},
		"and IP options": {
			but(lossless, func(c *Counts) { c.Sender.Caveats = counters.Aggregates | counters.IPOptions }), report.Incomplete, none, 0, "IP options",
		},
		"a tunnel's aggregates": {
			but(udp(count{100, 1e6, 14}, count{950, 990e3, 11}), func(c *Counts) { c.Sender.Caveats = counters.Tunnel }), report.Incomplete, none, 0, "tunnel",
		},
		"a tunnel's packets": {but(lossy, func(c *Counts) { c.Sender.Caveats = counters.Tunnel }), report.OK, report.Packets, 0.01, ""},

		"lost acknowledgements": {tcp(count{1100, 1e6, 0}, count{1089, 1e6, 0}, 100, 89), report.OK, report.Packets, 0.01, ""},
		"uncounted ones": {
			but(tcp(count{1000, 1e6, 0}, count{990, 1e6, 0}, 0, 0), func(c *Counts) { c.EmptyPackets.Known = false }), report.OK, report.Packets, 0.01, "",
		},
		"a proxy's smaller segments": {tcp(count{1000, 1e6, 0}, count{1080, 1e6, 0}, 3, 3), report.Incomplete, none, 0, "contradict"},
		"a proxy's larger segments":  {tcp(count{1000, 1e6, 0}, count{920, 1e6, 0}, 3, 3), report.Incomplete, none, 0, "contradict"},
		"the same, with loss":        {tcp(count{1000, 1e6, 0}, count{910, 990e3, 0}, 3, 3), report.Incomplete, none, 0, "contradict"},

		"fragments": {but(lossless, func(c *Counts) { c.Receiver.Caveats = counters.Fragments }), report.Incomplete, none, 0, "B saw fragments"},
		"a flowtable": {
			but(lossless, func(c *Counts) { c.Sender.Caveats, c.Sender.Obstacle = counters.Bypass, counters.Flowtable }), report.Idle, none, 0, "flowtable at A",
		},
		"no descriptors": {
			but(lossy, func(c *Counts) { c.Receiver.Caveats, c.Receiver.Obstacle = counters.Bypass, counters.NoDescriptors }), report.Incomplete, none, 0, "open files",
		},
		"blind, with no cause": {but(lossy, func(c *Counts) { c.Receiver.Caveats = counters.Bypass }), report.Incomplete, none, 0, "B says"},
		"a redirect, and loss": {but(lossy, func(c *Counts) { c.Receiver.Obstacle = counters.Redirect }), report.Incomplete, none, 0, "redirects"},
		"a redirect, and none": {but(lossless, func(c *Counts) { c.Receiver.Obstacle = counters.Redirect }), report.OK, report.Packets, 0, ""},

		"idle, and an interface is gone": {
			but(udp(count{}, count{}), func(c *Counts) { c.Receiver.Obstacle = counters.MissingInterface }), report.Idle, report.Packets, 0, "renamed at B",
		},

		"truly blocked":        {dark, report.OK, report.Packets, 1, "never been seen"},
		"blocked at a gateway": {but(dark, func(c *Counts) { c.Receiver.Place = counters.Behind }), report.OK, report.Packets, 1, "never been seen"},
		"a stranger's address": {but(dark, func(c *Counts) { c.Receiver.Place = counters.Beside }), report.Unseen, none, 0, "neither owns"},
		"behind NAT":           {but(dark, func(c *Counts) { c.Translated = true }), report.Unseen, none, 0, "NAT"},
		"masqueraded":          {but(dark, func(c *Counts) { c.Sender.Place = counters.InsideNAT }), report.Unseen, none, 0, "A has NAT rules"},
		"behind XDP":           {but(dark, func(c *Counts) { c.Receiver.Obstacle = counters.EarlyProgram }), report.Unseen, none, 0, "XDP"},
		"loss at a gateway":    {but(lossy, func(c *Counts) { c.Receiver.Place = counters.Behind }), report.OK, report.Packets, 0.01, "another way"},

		"marked down":       {but(lossy, func(c *Counts) { c.OtherClasses = both(0, 4) }), report.Remarked, none, 0, "class"},
		"other classes too": {but(lossy, func(c *Counts) { c.OtherClasses = both(500, 495) }), report.OK, report.Packets, 0.01, ""},
	} {
		v := new(Judge).Blocks(c.counts, &testTerms)
		loss := v.Traffic.Loss()
		if v.Status != c.status || loss.LossBasis.Value != c.basis || loss.LossRatio.Value != c.ratio ||
			!strings.Contains(v.Reason, c.reason) || c.reason == "" && v.Reason != "" {
			t.Errorf("%s: %+v", name, v)
		}
		if strings.Contains(v.Reason, "flowtable") && c.counts.Sender.Obstacle != counters.Flowtable {
			t.Errorf("%s: %q blames a flowtable that nobody saw", name, v.Reason)
		}
	}
}

// Each script has the packets lost in intervals of 1,000. A cut may be off by 10 of them.
func TestASurplusMustCancelNearby(t *testing.T) {
	const ok, wait, surplus = report.OK, report.Incomplete, report.Surplus
	for name, c := range map[string]struct {
		lost []int64
		want []report.Status
	}{
		"late packets":         {[]int64{300, -300, 0}, []report.Status{ok, ok, ok}},
		"a queue that drains":  {[]int64{60, 60, 60, -90, -90}, []report.Status{ok, ok, ok, ok, ok}},
		"early packets":        {[]int64{0, -300, 300, 0}, []report.Status{ok, wait, ok, ok}},
		"an imprecise cut":     {[]int64{-5, 0, 0, 5}, []report.Status{ok, ok, ok, ok}},
		"a second path":        {[]int64{-190, -190, -190, 0}, []report.Status{wait, surplus, surplus, ok}},
		"one burst":            {[]int64{0, -200, 0, 0}, []report.Status{ok, wait, surplus, ok}},
		"a slow leak":          {[]int64{-5, -5, -5, -15}, []report.Status{ok, ok, wait, surplus}},
		"old loss pays no one": {[]int64{200, 0, 0, 0, 0, 0, 0, 0, 0, 0, -100, 0}, []report.Status{ok, ok, ok, ok, ok, ok, ok, ok, ok, ok, wait, surplus}},
	} {
		var j Judge
		var b Balance
		var sent, lost int64
		for i, n := range c.lost {
			sent, lost = sent+1000, lost+n
			counts := udp(count{sent, 100 * sent, 7}, count{sent - lost, 100 * (sent - lost), 7})
			counts.Duration = time.Duration(sent) * time.Millisecond
			v := j.Cuts(counts, &testTerms, &b, 10*time.Millisecond)
			if v.Status != c.want[i] || v.Carried != (v.Status == wait) {
				t.Errorf("%s, interval %d: %+v, want %s", name, i+1, v, c.want[i])
			}
			if !v.Carried {
				sent, lost = 0, 0
			}
		}
	}
}

// A burst overtakes two cuts running, so its packets are missing only in the third interval.
func TestWhatASurplusHadEarlyIsNotLostAfterIt(t *testing.T) {
	type outcome struct {
		status report.Status
		lost   int64
	}
	none, ok := outcome{status: report.Incomplete}, func(lost int64) outcome { return outcome{report.OK, lost} }
	for name, c := range map[string]struct {
		lost []int64
		want []outcome
	}{
		"at once":            {[]int64{51, 6}, []outcome{none, ok(6)}},
		"after a third":      {[]int64{0, 45, 0, 6}, []outcome{ok(0), none, ok(0), ok(6)}},
		"a little at a time": {[]int64{20, 30, 6}, []outcome{none, none, ok(6)}},
		"not long after":     {[]int64{0, 0, 0, 0, 0, 0, 0, 0, 45}, append(slices.Repeat([]outcome{ok(0)}, 8), ok(45))},
	} {
		var j Judge
		var b Balance
		enter := func(sent, lost int64) Verdict {
			counts := udp(count{sent, 100 * sent, 7}, count{sent - lost, 100 * (sent - lost), 7})
			counts.Duration = time.Duration(sent) * time.Millisecond
			return j.Cuts(counts, &testTerms, &b, 10*time.Millisecond)
		}
		enter(1000, -45)
		if v := enter(2000, -45); v.Status != report.Surplus {
			t.Fatalf("%s: %+v, want a surplus", name, v)
		}
		for i, lost := range c.lost {
			v := enter(1000, lost)
			if got := (outcome{v.Status, Lost(v.Traffic)}); got != c.want[i] || v.Carried {
				t.Errorf("%s, interval %d after the surplus: %+v, want %+v", name, i+1, v, c.want[i])
			}
		}
	}
}

func TestLatePacketsAreNoSurplusWhenTheBasisChanges(t *testing.T) {
	var j Judge
	var b Balance
	merged := udp(count{1000, 1e6, 10}, count{90, 950e3, 14})
	merged.Receiver.Caveats = counters.Aggregates
	exact := udp(count{1000, 1e6, 10}, count{1050, 1050e3, 10})
	exact.Receiver.WirePackets = true
	for i, c := range []Counts{merged, exact} {
		if v := j.Cuts(c, &testTerms, &b, time.Millisecond); v.Status != report.OK {
			t.Errorf("interval %d: %+v", i+1, v)
		}
	}
}

func TestAFlowsFirstPacketsMayAllWaitToBeMerged(t *testing.T) {
	var j Judge
	var b Balance
	held := udp(count{50, 50e3, 10}, count{0, 0, 0})
	merged := udp(count{100, 100e3, 10}, count{3, 150e3, 16})
	merged.Receiver.Caveats = counters.Aggregates
	for i, c := range []Counts{held, merged} {
		if v := j.Cuts(c, &testTerms, &b, time.Millisecond); v.Status != report.OK {
			t.Errorf("interval %d: %+v", i+1, v)
		}
	}
}

func TestALatePacketOfAnotherClassIsNoRemarking(t *testing.T) {
	var j Judge
	var b Balance
	for i, step := range []struct {
		sent, received int64
		want           report.Status
	}{{20, 19, report.OK}, {0, 1, report.OK}, {0, 1, report.Remarked}} {
		c := udp(count{1000, 1e6, 10}, count{990, 990e3, 10})
		c.OtherClasses = both(step.sent, step.received)
		if v := j.Cuts(c, &testTerms, &b, time.Millisecond); v.Status != step.want {
			t.Errorf("interval %d: %+v, want %s", i+1, v, step.want)
		}
	}
}
