package daemon

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/flowpm/flowpm/report"
)

var quiet = slog.New(slog.DiscardHandler)

func TestABlockedReaderLosesWholeLinesAndTheyAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		s := newSpool(w, 40, quiet)
		for i := range 100 {
			fmt.Fprintf(s, "%03d\n", i)
			synctest.Wait()
		}
		go func() { s.close(); w.Close() }()
		// One line is being written, and ten fit in the queue.
		got, _ := io.ReadAll(r)
		if want := "000\n001\n002\n003\n004\n005\n006\n007\n008\n009\n010\n"; string(got) != want || s.dropped.Load() != 89 {
			t.Errorf("got %q with %d dropped", got, s.dropped.Load())
		}
	})
}

func TestAStopDoesNotWaitForAReaderThatTakesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		s := newSpool(w, 40, quiet)
		for range 3 {
			fmt.Fprintln(s, "line")
			synctest.Wait()
		}
		s.close()
		r.Close()
		if synctest.Wait(); s.dropped.Load() != 3 {
			t.Errorf("%d lines count as dropped, want 3", s.dropped.Load())
		}
	})
}

func TestTheJournalPrintsOnlyNews(t *testing.T) {
	var out bytes.Buffer
	j := newJournal(&out, false)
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
