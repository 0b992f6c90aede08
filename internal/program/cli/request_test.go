package cli

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/report"
)

// plan parses the arguments of run, and measures nothing.
func plan(s *sandbox, args ...string) (attempts []attempt, status int) {
	r := newRequest()
	command := &cli.Command{Name: "run", Flags: r.flags(), Action: func(c *cli.Context) (err error) {
		err = r.complete(c.Args().Slice())
		if err == nil {
			r.warn(s.environment, c)
			attempts, err = r.plan(c.Context, s.environment)
		}
		return err
	}}
	status = s.execute(&cli.App{Name: "test", Commands: []*cli.Command{command}}, append([]string{"test", "run"}, args...))
	return attempts, status
}

func mustPlan(t *testing.T, line string) []attempt {
	t.Helper()
	s := newSandbox()
	attempts, status := plan(s, strings.Fields(line)...)
	if status != 0 {
		t.Fatalf("%s: %s", line, &s.log)
	}
	return attempts
}

func TestFlagsDescribeTheMeasurement(t *testing.T) {
	type m = fpm.Measurement
	host := func(s string) netip.Prefix { return counters.Host(netip.MustParseAddr(s)) }
	for line, change := range map[string]func(*m){
		"::1":                           func(*m) {},
		"--dport 010 [::1] --sport=7":   func(m *m) { m.Flow.DstPort, m.Flow.SrcPort = 10, 7 },
		"--proto TCP -- ::1":            func(m *m) { m.Flow.Proto = counters.TCP },
		"::1 --dscp EF":                 func(m *m) { m.Flow.DSCP, m.Flow.ByDSCP = 46, true },
		"::1 --dscp 0":                  func(m *m) { m.Flow.ByDSCP = true },
		"::1 --dscp 46 --dport 9":       func(m *m) { m.Flow.DSCP, m.Flow.DstPort = 46, 9 },
		"::1 --match-dscp ef --dport 9": func(m *m) { m.Flow.DSCP, m.Flow.ByDSCP, m.Flow.DstPort = 46, true, 9 },
		"::1 --dport 8 --dport 9-9":     func(m *m) { m.Flow.DstPort = 9 },
		"::1 --sport 10000-20000,5060": func(m *m) {
			m.Flow.SrcPorts, _ = counters.NewPorts(counters.PortRange{First: 5060, Last: 5060}, counters.PortRange{First: 10000, Last: 20000})
		},
		"::1 --proto ANY --dst 2001:db8::/32": func(m *m) { m.Flow = counters.Flow{AnyProto: true, Dst: netip.MustParsePrefix("2001:db8::/32")} },
		"::1 --proto icmp":                    func(m *m) { m.Flow.Proto = counters.ICMPv6 },
		"--poisson ::1 -i 0.25":               func(m *m) { m.Schedule = fpm.Schedule{Interval: 250 * time.Millisecond, Poisson: true} },
		"::1 --every-packets 50":              func(m *m) { m.Schedule.EveryPackets = 50 },
		"-n 3 ::1 -d 1m --timeout 0":          func(m *m) { m.Count, m.Duration, m.Timeout = 3, time.Minute, 0 },
		"--name -h ::1":                       func(m *m) { m.Name = "-h" },
		"::1 --direction reverse --dport 9":   func(m *m) { m.Direction, m.Flow.DstPort = report.Reverse, 9 },
		"[::1]:99":                            func(m *m) { m.Responder = netip.MustParseAddrPort("[::1]:99") },
		"::1 --proto icmp --src 127.0.0.2 --dst ::ffff:127.0.0.3": func(m *m) {
			m.Flow = counters.Flow{Proto: counters.ICMP, Src: host("127.0.0.2"), Dst: host("127.0.0.3")}
		},
	} {
		want := m{
			Responder: netip.MustParseAddrPort("[::1]:8642"), Flow: counters.Flow{Proto: counters.UDP},
			Direction: report.Forward, Schedule: fpm.Schedule{Interval: time.Second}, Timeout: 5 * time.Second,
		}
		change(&want)
		if got := mustPlan(t, line); len(got) != 1 || !slices.Equal(got[0], attempt{want}) {
			t.Errorf("%s:\n got %+v\nwant %+v", line, got, want)
		}
	}
}

func TestFlagsThatDoLessThanTheySeemAreWarnedOf(t *testing.T) {
	for line, want := range map[string]string{
		"::1 --dport 9 --dscp ef":       "use --match-dscp",
		"--dport 8 ::1 --dport=9":       "--dport is given more than once",
		"::1 -i 1s -i 2s":               "--interval is given more than once",
		"::1 --name --dport --dport 9":  "",
		"::1 --dport 9 --match-dscp ef": "",
	} {
		s := newSandbox()
		_, status := plan(s, strings.Fields(line)...)
		if log := s.log.String(); status != 0 || !strings.Contains(log, want) || want == "" && log != "" {
			t.Errorf("%s: status %d and %q, want %q", line, status, log, want)
		}
	}
}

func TestANameGivesAnAttemptForEachSuitableAddress(t *testing.T) {
	for line, want := range map[string]string{
		"dual --proto icmp":        "[::1]:8642 icmpv6 forward; 127.0.0.1:8642 icmp forward; ",
		"dual:7 -4":                "127.0.0.1:7 udp forward; ",
		"dual --dst 127.0.0.9":     "127.0.0.1:8642 udp forward; ",
		"dual -6 --direction both": "[::1]:8642 udp forward; [::1]:8642 udp reverse; ",
	} {
		got := ""
		for _, m := range slices.Concat(mustPlan(t, line)...) {
			got += fmt.Sprintf("%s %s %s; ", m.Responder, m.Flow.Proto, m.Direction)
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", line, got, want)
		}
	}
}

func FuzzArguments(f *testing.F) {
	f.Add("--dport 9 dual -i 1s --direction both")
	f.Add("-- [::1]:5 --ntp")
	f.Fuzz(func(t *testing.T, line string) {
		s := newSandbox()
		attempts, status := plan(s, strings.Split(line, " ")...)
		if status != 0 && (s.out.String() != "" || s.log.String() == "") {
			t.Errorf("status %d with stdout %q and stderr %q", status, &s.out, &s.log)
		}
		for _, m := range slices.Concat(attempts...) {
			if err := m.Validate(); err != nil {
				t.Error(err)
			}
		}
	})
}
