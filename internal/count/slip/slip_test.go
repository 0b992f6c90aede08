package slip

import (
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/sockets"
	"github.com/flowpm/flowpm/report"
)

var near, far = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("198.51.100.1")

func connection(proto counters.Protocol, local, remote uint16) sockets.Socket {
	return sockets.Socket{Proto: proto, Local: netip.AddrPortFrom(near, local), Remote: netip.AddrPortFrom(far, remote)}
}

func finderOf(spell Spelling, host *[]sockets.Socket) *Finder {
	f := NewFinder(spell, 0)
	f.watch = sockets.NewWatch(func() []sockets.Socket { return *host })
	return f
}

func explain(f *Finder, flow counters.Flow, direction report.Direction, memo *Memo) string {
	iv := report.Interval{Status: report.Idle, Direction: direction, Reason: report.Some("nothing: " + General)}
	f.Explain(&iv, &Asked{Flow: flow, Responder: netip.AddrPortFrom(far, 8642)}, memo)
	return iv.Reason.Value
}

var toPort = counters.Flow{Proto: counters.UDP, DstPort: 9000}

func TestTheHintFitsTheSlip(t *testing.T) {
	const udp, tcp = counters.UDP, counters.TCP
	login, listener := connection(tcp, 50000, 22), sockets.Socket{Proto: udp, Local: netip.MustParseAddrPort("[::]:9000")}
	fromOther := toPort
	fromOther.Src = counters.Host(near.Next())
	for name, c := range map[string]struct {
		flow      counters.Flow
		direction report.Direction
		host      []sockets.Socket
		spell     Spelling
		want      string
	}{
		"protocol":          {flow: toPort, host: []sockets.Socket{login, connection(tcp, 50001, 9000)}, want: "to 198.51.100.1:9000 was seen here: for that, use --proto tcp."},
		"port":              {flow: toPort, host: []sockets.Socket{login, connection(udp, 50001, 9001)}, want: "for that, use --dport 9001."},
		"source":            {flow: fromOther, host: []sockets.Socket{connection(udp, 50001, 9000)}, want: "for that, use --src 192.0.2.1."},
		"served here":       {flow: toPort, host: []sockets.Socket{connection(tcp, 9000, 50001)}, want: "use --proto tcp --sport 9000 --direction reverse, and leave out --dport."},
		"received here":     {flow: toPort, host: []sockets.Socket{login, listener}, want: "use --sport 9000 --direction reverse, and leave out --dport."},
		"no replies":        {flow: toPort, direction: report.Reverse, host: []sockets.Socket{connection(udp, 50001, 9000)}, want: "use --direction forward"},
		"no connection":     {flow: counters.Flow{Proto: tcp, DstPort: 9000}, want: "for udp, use --proto udp."},
		"nothing seen":      {flow: toPort, want: "nothing: for any port, leave out --dport; for packets that come to this host, use --direction reverse."},
		"only FPM is seen":  {flow: toPort, host: []sockets.Socket{connection(udp, 50001, 8642)}, want: "nothing: for any port"},
		"only a login seen": {flow: toPort, host: []sockets.Socket{login}, want: "--direction reverse; a tcp connection from 192.0.2.1 to 198.51.100.1:22 was seen here: for that, use --proto tcp --dport 22."},
		"tcp, and a login":  {flow: counters.Flow{Proto: tcp, DstPort: 9000}, host: []sockets.Socket{login}, want: "use --dport 22; for udp, use --proto udp."},
		"in a file":         {flow: toPort, host: []sockets.Socket{connection(tcp, 9000, 50001)}, spell: Keys, want: `use proto = "tcp", sport = 9000, direction = "reverse", and leave out dport.`},
	} {
		synctest.Test(t, func(t *testing.T) {
			if got := explain(finderOf(c.spell, &c.host), c.flow, c.direction, new(Memo)); !strings.Contains(got+".", c.want) {
				t.Errorf("%s: got %q, want %q", name, got, c.want)
			}
		})
	}
}

func TestAHintOutlastsItsConnectionButNotTheFlowsFirstPacket(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host, memo := []sockets.Socket{connection(counters.UDP, 50001, 9001)}, new(Memo)
		f := finderOf(Flags, &host)
		first := explain(f, toPort, report.Forward, memo)
		host = nil
		time.Sleep(time.Minute)
		if later := explain(f, toPort, report.Forward, memo); later != first {
			t.Errorf("%q became %q", first, later)
		}
		f.Explain(&report.Interval{Status: report.OK}, nil, memo)
		if paused := explain(f, toPort, report.Forward, memo); paused != "nothing" {
			t.Errorf("a flow that has paused is told %q", paused)
		}
		replies := report.Interval{Status: report.Idle, Direction: report.Reverse, Reason: report.Some("nothing: " + General)}
		f.Explain(&replies, &Asked{Flow: toPort, OtherWay: memo}, new(Memo))
		if replies.Reason.Value != "nothing" {
			t.Errorf("the quiet direction of a one-way flow is told %q", replies.Reason.Value)
		}
	})
}
