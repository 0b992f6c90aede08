package output

import (
	"encoding/json"
	"math"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/flowpm/flowpm/report"
)

func counted(direction report.Direction, traffic report.Traffic) report.Interval {
	traffic.Duration = time.Second
	return report.Interval{
		Method: report.FPM, Flow: "a > b", Direction: direction, Status: report.OK, Loss: traffic.Loss(),
		RawDelay: report.Some(time.Hour), RTT: report.Some(1500 * time.Microsecond),
		DelayReason: report.Some("clocks are not synchronised"),
	}
}

func tally(sent, received int64) report.Optional[report.Tally] {
	return report.Some(report.Tally{Sent: sent, Received: received})
}

var lossy = counted(report.Forward, report.Traffic{Packets: tally(1000, 990), Bytes: tally(128000, 126720)})

// writes records each Write on its own.
type writes []string

func (w *writes) Write(p []byte) (int, error) {
	*w = append(*w, string(p))
	return len(p), nil
}

func printRun(t *testing.T, p Printer, intervals ...report.Interval) {
	t.Helper()
	var a report.Accumulator
	for _, iv := range intervals {
		a.Add(iv)
		if err := p.Interval(iv); err != nil {
			t.Fatal(err)
		}
	}
	if err := p.Summary(a.Summary()); err != nil {
		t.Fatal(err)
	}
}

func TestJSONWritesOneLinePerRecord(t *testing.T) {
	var out writes
	printRun(t, JSON(&out), lossy, lossy)
	if len(out) != 3 {
		t.Fatalf("got %d writes, want 3", len(out))
	}
	for i, kind := range []string{"interval", "interval", "summary"} {
		line := out[i]
		if !json.Valid([]byte(line)) || strings.Index(line, "\n") != len(line)-1 ||
			!strings.HasPrefix(line, `{"type":"`+kind+`"`) || !strings.Contains(line, `"flow":"a > b"`) {
			t.Errorf("record %d: %s", i, line)
		}
	}
}

func TestTableStatesFiguresAndExplainsOnce(t *testing.T) {
	var out strings.Builder
	printRun(t, Table(&out), lossy, lossy, lossy)
	text := strings.Join(strings.Fields(out.String()), " ")
	for want, times := range map[string]int{
		"fwd 1000 990 10 1.000% 1.01M - - 1.50ms ok":      3,
		"# no one-way delay: clocks are not synchronised": 1,
		"# forward: a > b": 1,
		"packets 3000 2970 30 IP bytes 384000 380160 3840":   1,
		"loss 1.000% of packets":                             1,
		"one-way delay unknown: clocks are not synchronised": 1,
	} {
		if got := strings.Count(text, want); got != times {
			t.Errorf("%q appears %d times, want %d, in:\n%s", want, got, times, &out)
		}
	}
}

func TestTableGivesTheClockErrorOnlyInTheSummary(t *testing.T) {
	var intervals []report.Interval
	for _, bound := range []time.Duration{10, 12, 3, 25, 30} {
		intervals = append(intervals, report.Interval{Delay: report.Some(time.Second), ClockError: report.Some(bound)})
	}
	var out strings.Builder
	printRun(t, Table(&out), intervals...)
	if text := out.String(); strings.Count(text, "up to") != 1 || !strings.Contains(text, "clock error    up to 30ns") {
		t.Errorf("got:\n%s", text)
	}
}

func TestTableWarnsOnceOfAnImpossibleDelay(t *testing.T) {
	for delay, want := range map[time.Duration]int{-1: 1, 5: 0, 11: 1} {
		iv := report.Interval{Delay: report.Some(delay), RTT: report.Some[time.Duration](10)}
		var out strings.Builder
		printRun(t, Table(&out), iv, iv)
		if strings.Count(out.String(), "clocks differ") != want {
			t.Errorf("a delay of %s gave:\n%s", delay, out.String())
		}
	}
}

func TestTableStaysAlignedAtTheExtremes(t *testing.T) {
	huge := counted(report.Reverse, report.Traffic{PayloadBytes: tally(999999999, 50e9)})
	huge.Delay, huge.IPDV = report.Some(-time.Duration(math.MaxInt64)/2), report.Some(-9999*time.Nanosecond)
	var out strings.Builder
	printRun(t, Table(&out), lossy, huge, report.Interval{Direction: report.Forward, Status: report.NoReply})
	rows, _, _ := strings.Cut(out.String(), "\n\n")
	statusColumns := map[int]int{}
	for row := range strings.SplitSeq(rows, "\n") {
		if !strings.HasPrefix(row, "#") {
			statusColumns[utf8.RuneCountInString(row[:strings.LastIndex(row, " ")])]++
		}
	}
	if len(statusColumns) != 1 || !strings.Contains(rows, "rev 999999999B") {
		t.Errorf("ragged rows:\n%s", rows)
	}
}

func TestTableEscapesNamesAndReasons(t *testing.T) {
	iv := lossy
	iv.Flow, iv.Reason = "café\x1b[2J\n%d", report.Some("peer\rsaid")
	var out strings.Builder
	printRun(t, Table(&out), iv)
	if text := out.String(); strings.ContainsAny(text, "\x1b\r") || strings.Count(text, `café\x1b[2J\n%d`) != 2 {
		t.Errorf("got %q", text)
	}
}

func TestFormats(t *testing.T) {
	for _, c := range [][2]string{
		{FormatRatio(1e-9), "<0.001%"},
		{FormatRatio(1 - 1e-9), ">99.999%"},
		{FormatRatio(1), "100.000%"},
		{FormatRatio(-0.02), "-2.000%"},
		{formatDuration(0), "0ns"},
		{formatDuration(999600), "1.00ms"},
		{formatDuration(-15260), "-15.3µs"},
		{formatDuration(37 * time.Second), "37.0s"},
		{formatDuration(-5 * time.Hour), "-5.00h"},
		{formatCount(1250000000), "1.25G"},
		{formatRate(51.2e6), "51.2M"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s, want %s", c[0], c[1])
		}
	}
}
