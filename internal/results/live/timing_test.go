package live

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

func TestALateReplyIsInTheHistograms(t *testing.T) {
	b, iv := New(), interval("a", report.NoReply, report.Traffic{})
	iv.LateReplies = []report.LateReply{{RTT: report.Some(3 * time.Second)}}
	b.Record(iv)
	if rtt := all(b)[0].Timing.RTT; rtt.Count != 1 || rtt.SumSeconds != 3 {
		t.Errorf("%+v", rtt)
	}
}
