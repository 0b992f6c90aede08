package e2e

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// 80 frames of 1,042 bytes take two thirds of a second at 1 Mbit/s.
var burst = lab.UDPFlow{Packets: 80, Rate: 10_000, Size: 1000}

func TestTheWaitInTheSendersOwnQueueIsReported(t *testing.T) {
	labtest.NeedRoot(t)
	r := newRig(t, lab.Direct, lab.IPv4)
	r.tc("qdisc add dev eth0 root tbf rate 1mbit burst 2k limit 200k")
	run := r.measure("--dport 9000")
	r.send(r.A, r.B, burst)
	awaitNext(run, report.Idle)
	s := stop(run)
	labtest.WantPackets(t, s, r.lossless(80, 1000))
	// An FM leaves every 100 ms, so one has joined the queue while it was long.
	if queue := s.SendQueue; !queue.Known || queue.Value.Max < 100*time.Millisecond || s.RTT.Value.Max >= queue.Value.Max {
		t.Errorf("the send queue is %+v, and the round trip %+v", queue, s.RTT)
	}
}
