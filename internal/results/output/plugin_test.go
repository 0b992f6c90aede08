package output

import (
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

func TestPluginLineKeepsANameAsText(t *testing.T) {
	var policy sla.Policy
	if err := policy.Warning.UnmarshalText([]byte("loss=0.00001%,rtt=40ms")); err != nil {
		t.Fatal(err)
	}
	var totals report.Accumulator
	iv := lossy
	iv.Flow = "a|b=1\n'c'"
	totals.Add(iv)
	var out strings.Builder
	err := Plugin(&out, sla.Judge(policy, []report.Summary{totals.Summary()}))
	want := `FPM WARNING: loss 1% is above 0.00001% (a\x7cb=1\n'c') | loss=1%;0.00001 delay=U ipdv=U rtt=1.5ms;40 sent=1000 lost=10 unanswered=0 uncounted=0` + "\n"
	if err != nil || out.String() != want {
		t.Errorf("got %q, %v; want %q", &out, err, want)
	}
}

func TestACheckNamesWhatItDidNotSee(t *testing.T) {
	var policy sla.Policy
	if err := policy.Warning.UnmarshalText([]byte("rtt=200ms")); err != nil {
		t.Fatal(err)
	}
	late := lossy
	late.LateReplies = []report.LateReply{{RTT: report.Some(3 * time.Second)}}
	records := map[rune]report.Interval{'.': lossy, 'L': late, '?': {Status: report.NoReply}, 'R': {Status: report.Restarted}}
	for pattern, want := range map[string][]string{
		".??.?.":  {"FPM OK: ", "intervals: 6 in all, 3 unanswered (", "unanswered=3 uncounted=0\n"},
		"..???..": {"FPM CRITICAL: no answer came for 3 intervals in a row", "unanswered=3 uncounted=0\n"},
		"???...":  {"FPM CRITICAL: no answer came for 3 intervals in a row"},
		".?R..":   {"FPM UNKNOWN: ", "intervals: 5 in all, 1 unanswered, 2 uncounted", "unanswered=1 uncounted=2\n"},
		".?L.":    {"FPM WARNING: rtt 751ms is above 200ms", "1 unanswered, 1 of those answered late"},
	} {
		var totals report.Accumulator
		for _, letter := range pattern {
			totals.Add(records[letter])
		}
		var out strings.Builder
		err := Plugin(&out, sla.Judge(policy, []report.Summary{totals.Summary()}))
		for _, text := range want {
			if err != nil || !strings.Contains(out.String(), text) {
				t.Errorf("%s: no %q in %q, %v", pattern, text, &out, err)
			}
		}
	}
}

func TestTableShowsAdviceAndAlarms(t *testing.T) {
	var out strings.Builder
	p, iv := Table(&out), lossy
	iv.AdvisedRate = 20e6
	printRun(t, p, iv)
	if err := p.Alarm(sla.Alarm{Flow: "a\nb", Severity: sla.Warning, State: sla.Raised}); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"RTT ADVISED  STATUS", "1.50ms   20.0M  ok", "warning alarm raised", `a\nb`} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}
