package fpm

import (
	"strings"
	"testing"

	"github.com/flowpm/flowpm/report"
)

func TestARecordIsCarriedOnlyIfItIsCoveredOrARestartFollows(t *testing.T) {
	for script, want := range map[string]string{
		"carried carried ok":                         "carried carried ok",
		"carried carried surplus ok":                 "incomplete incomplete surplus ok",
		"carried no_reply ok carried":                "carried no_reply ok carried",
		"carried no_reply unseen ok":                 "carried no_reply restarted ok",
		"carried carried carried carried surplus ok": "carried carried carried restarted surplus ok",
	} {
		var got []string
		sink := &callerSink{emit: func(iv report.Interval) {
			if iv.Carried {
				iv.Status = "carried"
			}
			got = append(got, string(iv.Status))
		}}
		var c carrier
		for word := range strings.FieldsSeq(script) {
			iv := report.Interval{Status: report.Status(word)}
			switch word {
			case "carried":
				iv.Status, iv.Carried = report.Incomplete, true
			case "ok":
				iv.LossBasis = report.Some(report.Packets)
			}
			c.pass(&iv, sink)
		}
		c.flush(sink)
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %s, want %s", script, got, want)
		}
	}
}
