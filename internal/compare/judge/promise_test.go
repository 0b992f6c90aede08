package judge

import (
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

func TestACarriedRecordIsCoveredOrARestartComesBetween(t *testing.T) {
	for script, want := range map[string]string{
		"carried carried ok incomplete ok": "carried carried ok incomplete ok",
		"carried no_reply down ok":         "carried no_reply down ok",
		"carried restarted incomplete ok":  "carried restarted incomplete ok",
		"carried incomplete incomplete ok": "carried restarted incomplete ok",
		"carried no_reply remarked ok":     "carried no_reply restarted ok",
		"carried surplus surplus ok ok":    "carried restarted surplus surplus ok ok",
	} {
		var p Promise
		var got []string
		var latest time.Time
		emit := func(iv report.Interval) {
			if !iv.Time.After(latest) {
				t.Errorf("%s: record %d is out of order", script, len(got))
			}
			word := string(iv.Status)
			if iv.Carried {
				word = "carried"
			}
			got, latest = append(got, word), iv.Time
		}
		for i, word := range strings.Fields(script) {
			iv := report.Interval{Status: report.Status(word), Time: time.Unix(int64(i), 0)}
			switch word {
			case "carried":
				iv.Status, iv.Carried = report.Incomplete, true
			case "ok":
				iv.LossBasis = report.Some(report.Packets)
			}
			p.Emit(&iv, emit)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %s, want %s", script, got, want)
		}
	}
}
