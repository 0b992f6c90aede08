package output

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/flowpm/flowpm/report"
)

func awkwardIntervals() []report.Interval {
	huge := counted(report.Reverse, report.Traffic{PayloadBytes: tally(999999999, 50e9)})
	huge.Delay, huge.IPDV = report.Some(-15260*time.Microsecond), report.Some(-9999*time.Nanosecond)
	huge.Flow = "udp [2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff]:5060,10000-20000 > [2001:db8:aaaa:bbbb:cccc:dddd:eeee:1]:5060"
	gap := report.Interval{Status: report.Incomplete, Flow: strings.Repeat("x", 256), Reason: report.Some(strings.Repeat("a long reason ", 20) + "ends")}
	advised := huge
	advised.AdvisedRate = 51e6
	return []report.Interval{lossy, huge, gap, advised, gap}
}

func TestEveryLineFitsATerminal(t *testing.T) {
	for columns := 80; columns < 120; columns++ {
		var out strings.Builder
		printRun(t, TableWithin(&out, func() int { return columns }), awkwardIntervals()...)
		for line := range strings.SplitSeq(out.String(), "\n") {
			isRow := strings.HasPrefix(line, "00:00:00.000")
			if utf8.RuneCountInString(line) > columns || isRow && !strings.HasSuffix(line, " ok") && !strings.HasSuffix(line, " incomplete") {
				t.Errorf("in %d columns: %q", columns, line)
			}
		}
	}
}

func TestANarrowTableKeepsItsFiguresAndWords(t *testing.T) {
	var out strings.Builder
	printRun(t, TableWithin(&out, func() int { return 80 }), awkwardIntervals()...)
	text := strings.Join(strings.Fields(strings.ReplaceAll(out.String(), "\n#  ", "")), " ")
	for _, want := range []string{
		"TIME DIR SENT LOST LOSS BIT/S DELAY IPDV RTT STATUS", "fwd 1000 10 1.000% 1.01M - - 1.50ms ok",
		"rev 1.00GB -49.0GB", "RTT ADVISED STATUS", "1.50ms 51.0M ok", "# incomplete: " + strings.Repeat("a long reason ", 20) + "ends",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, &out)
		}
	}
}

func TestWideCharactersTakeTwoColumns(t *testing.T) {
	var out strings.Builder
	if _, err := Fold(&out, func() int { return 80 }).Write([]byte(strings.Repeat("東", 41) + "\n")); err != nil {
		t.Fatal(err)
	}
	if want := strings.Repeat("東", 40) + "\n  東\n"; out.String() != want {
		t.Errorf("got %q", &out)
	}
}
