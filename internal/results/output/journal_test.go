package output

import (
	"bytes"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestTheJournalPrintsOnlyNews(t *testing.T) {
	var out bytes.Buffer
	j := NewJournal(&out, false)
	for _, status := range strings.Fields("down down ok ok no_reply ok no_reply no_reply no_reply no_reply restarted ok ok ok") {
		if err := j.Interval(report.Interval{Flow: "a\nb", Status: report.Status(status)}); err != nil {
			t.Fatal(err)
		}
	}
	got := regexp.MustCompile(`.*status=(\w+).*\n`).ReplaceAllString(out.String(), "$1 ")
	if want := "down ok no_reply restarted ok "; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheTextHasEachDelayBatch(t *testing.T) {
	var out bytes.Buffer
	ms := report.Some(time.Millisecond)
	labtest.Check(t, NewJournal(&out, true).Interval(report.Interval{Method: report.SFL, DelayBatches: []report.DelayBatch{
		{Label: 21, GapMax: ms, GapBuckets: []report.GapBucket{{UpTo: ms, Gaps: 7}, {Gaps: 2}}},
		{Label: 22, MeanDelay: ms},
	}}))
	const want = " batch1.label=21 batch1.gap_max=1ms batch1.gap_buckets=1ms:7,more:2 batch2.label=22 batch2.mean_delay=1ms\n"
	if !strings.HasSuffix(out.String(), want) {
		t.Errorf("got %s", &out)
	}
}

func TestTheJournalKeepsNothingOfAForgottenFlow(t *testing.T) {
	j := NewJournal(new(bytes.Buffer), false)
	for _, direction := range []report.Direction{report.Forward, report.Reverse} {
		labtest.Check(t, j.Interval(report.Interval{Method: report.Mark, Flow: "f", Direction: direction}))
	}
	j.Forget(report.Mark, "f")
	if len(j.flows) != 0 {
		t.Errorf("%d entries are left", len(j.flows))
	}
}
