package shaper

import (
	"regexp"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// packetCount is the one statistic among tc's details. The host's own IPv6 chatter moves it.
var packetCount = regexp.MustCompile(`direct_packets_stat \d+`)

func TestMain(m *testing.M) { labtest.Main(m) }

// tcHost returns a host with an eth0, and a way to run tc commands there.
func tcHost(t *testing.T) (*lab.Host, func(commands ...string) string) {
	h, program := labtest.Path(t, lab.Direct).A, labtest.Tool(t, "tc")
	return h, func(commands ...string) (out string) {
		for _, command := range commands {
			out += labtest.Run(t, h, program, strings.Fields(command)...)
		}
		return out
	}
}

func open(h *lab.Host, text string) (s *Shaper, err error) {
	var target Target
	if err := target.UnmarshalText([]byte(text)); err != nil {
		return nil, err
	}
	err = h.Do(func() error { s, err = Open(target); return err })
	return s, err
}

func TestSetDoesWhatTCWouldAndCloseUndoesIt(t *testing.T) {
	const (
		tbf    = "qdisc replace dev eth0 root handle 1: tbf burst 16000 limit 60000 overhead 24 mpu 64 "
		htb    = "qdisc replace dev eth0 root handle 1: htb"
		parent = "class replace dev eth0 classid 1:1 htb rate 1gbit quantum 1514"
		class  = "class replace dev eth0 parent 1:1 classid 1:1a htb burst 16000 cburst 32000 prio 3 quantum 3000 overhead 24 "
		wide   = "qdisc replace dev eth0 root tbf burst 6400000 limit 9000000 "
	)
	for _, c := range []struct {
		target, stem, before, after string
		rate                        report.BitRate
	}{
		{"eth0", tbf, "rate 100mbit", "rate 20mbit", 20e6},
		{"eth0:1:", tbf, "rate 10mbit peakrate 200mbit mtu 3200", "rate 20mbit peakrate 200mbit mtu 3200", 20e6},
		{"eth0", wide, "rate 50gbit", "rate 40gbit", 40e9},
		{"eth0:1:1a", class, "rate 10mbit", "rate 20mbit", 20e6},
		{"eth0:1:1a", class, "rate 5mbit ceil 100mbit", "rate 5mbit ceil 20mbit", 20e6},
		{"eth0:1:1a", class, "rate 50mbit ceil 100mbit", "rate 20mbit ceil 20mbit", 20e6},
	} {
		t.Run(c.before, func(t *testing.T) {
			h, tc := tcHost(t)
			if c.stem == class {
				tc(htb, parent)
			}
			show := func() string {
				return packetCount.ReplaceAllString(tc("-d qdisc show dev eth0", "-d class show dev eth0"), "")
			}
			tc(c.stem + c.after)
			after := show()
			tc(c.stem + c.before)
			before := show()
			s, err := open(h, c.target)
			labtest.Check(t, err)
			labtest.Check(t, h.Do(func() error { return s.Set(c.rate) }))
			set := show()
			labtest.Check(t, h.Do(s.Close))
			if closed := show(); set != after || closed != before {
				t.Errorf("after Set:\n%swant:\n%safter Close:\n%swant:\n%s", set, after, closed, before)
			}
		})
	}
}

func TestOpenNamesWhatIsWrong(t *testing.T) {
	h, tc := tcHost(t)
	tc("qdisc add dev eth0 root handle 1: htb")
	for target, want := range map[string]string{
		"eth9": "no such interface", "eth0": "it is htb, not tbf", "eth0:2:": "no such qdisc", "eth0:1:10": "no such class",
		"": "not a shaper", "eth0:1": "not a shaper", "eth0:0:1": "not a shaper", "eth0:1:10000": "not a shaper",
	} {
		if _, err := open(h, target); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", target, err, want)
		}
	}
}

func FuzzTarget(f *testing.F) {
	f.Add("eth0:1:1a")
	f.Fuzz(func(t *testing.T, text string) {
		var target, again Target
		if target.UnmarshalText([]byte(text)) != nil {
			return
		}
		if err := again.UnmarshalText([]byte(target.String())); err != nil || again != target {
			t.Errorf("%q prints as %s, which reads as %s, %v", text, target, again, err)
		}
	})
}
