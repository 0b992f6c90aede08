package correlate

import (
	"reflect"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

func TestRestoringAfterEveryRecordChangesNoResult(t *testing.T) {
	r, other := newRig(), newAgent(3, mark.Downstream)
	timeBy(mark.SinglePacket, r.up, r.down, other)
	r.up.stampAt, r.down.stampAt = ms, 21*ms
	r.send(other.announce(0, ipfpm.FlowOptions))
	for block := range 10 {
		r.blocks(block, block+1, 100, 59)
		if block < 6 {
			r.send(other.count(block, 40)...)
		}
	}
	r.play(time.Minute, 0)
	r.expectLoss(t, 3, 100, 1)
	r.expect(t, 8, report.Incomplete, "agent 3")

	var got []report.Interval
	config := Config{MaxFlows: 10, Emit: func(iv report.Interval) { got = append(got, iv) }}
	c := New(config)
	c.Configure(mcpStart, nil)
	for _, a := range r.arrivals {
		err := c.Add(mcpStart.Add(a.at), &a.Record)
		if err == nil {
			c, err = Restore(config, c.Snapshot())
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	if c.Advance(mcpStart.Add(time.Minute)); !reflect.DeepEqual(got, r.results) {
		t.Errorf("got %+v\nwant %+v", got, r.results)
	}
}
