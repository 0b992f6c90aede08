package e2e

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func wantPacket(t *testing.T, name string, got, expected []byte) {
	t.Helper()
	if !bytes.Equal(got, expected) {
		t.Errorf("%s is % x, want % x", name, got, expected)
	}
}

func TestDraftInitiatorUsesOurResponder(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.Link.Forward.Set(oneInHundred, lab.Business)
	peer, id := r.dialDraft(), []byte{0x12, 0x34}
	ack := peer.ask(draftACT(r.A.Addr(r.family), r.B.Addr(r.family), id), actAck)
	wantPacket(t, "ACT-ACK", ack, []byte{actAck, 10, 0x12, 0x34, 0, 0, 0, 0})

	baseline := peer.ask(draftFM(0, id, lab.Count{}), br)
	r.sendForward(1000)
	truth := r.forwardTruth()
	request := draftFM(1, id, truth.Offered)
	reply := peer.ask(request, br)
	now := ntpTimestamp(time.Now())

	wantPacket(t, "the BR's echo", reply[1:20], request[1:20])
	if arrived := reply[20:28]; bytes.Compare(arrived, request[12:20]) < 0 || bytes.Compare(arrived, now) > 0 {
		t.Errorf("FMrTimestamp % x is not between % x and % x", arrived, request[12:20], now)
	}
	since := func(offset int) int64 {
		return int64(binary.BigEndian.Uint32(reply[offset:]) - binary.BigEndian.Uint32(baseline[offset:]))
	}
	if since(28) != truth.Delivered.Packets || since(32) != truth.Delivered.Bytes {
		t.Errorf("the BR counts %d packets and %d bytes, want %+v", since(28), since(32), truth.Delivered)
	}
	wantPacket(t, "DEA-ACK", peer.ask([]byte{dea, 0, 0x12, 0x34}, deaAck), []byte{deaAck, 0, 0x12, 0x34})
}

func TestOurInitiatorUsesADraftResponder(t *testing.T) {
	t.Parallel()
	for _, strict := range []bool{false, true} {
		t.Run(fmt.Sprint("strict ", strict), func(t *testing.T) {
			r := bareRig(t, lab.Faulty, lab.IPv4)
			r.Link.Forward.Set(oneInHundred, lab.Business)
			peer := &draftResponder{strict: strict}
			r.serveDraft(peer)
			run := r.measure("--dport 9000")
			_, err := r.A.SendUDP(t.Context(), lab.UDPFlow{To: r.B.AddrPort(r.family, appPort), Packets: 1000, Rate: 4000})
			r.check(err)
			r.check(r.Link.Drain())
			_, err = peer.application.Wait(990)
			r.check(err)
			labtest.WantPackets(t, stop(run), r.forwardTruth())

			request := *peer.lastACT.Load()
			expected := draftACT(r.A.Addr(r.family), r.B.Addr(r.family), request[16:18])
			expected[1] = 1 // 100 ms
			wantPacket(t, "ACT", request[:20], expected)
			if !peer.deactivated.Load() {
				t.Error("no DEA came")
			}
		})
	}
}

func TestReverseNeedsMoreThanTheDraft(t *testing.T) {
	r := bareRig(t, lab.Direct, lab.IPv4)
	r.serveDraft(&draftResponder{})
	run := r.launch("--json --direction reverse")
	wantFailure(t, run, 1, "reverse")
}

func TestALongerPeriodIsObeyedAndStated(t *testing.T) {
	r := bareRig(t, lab.Direct, lab.IPv4)
	r.serveDraft(&draftResponder{leastPeriod: 7})
	run := r.launch("-n 1")
	run.WaitSuccess()
	labtest.WantText(t, run.Stderr(), "longer interval", "700ms")
}

func TestAPeersWrongClockIsNeverClamped(t *testing.T) {
	t.Parallel()
	for _, offset := range []time.Duration{-37 * time.Second, 5 * time.Hour} {
		t.Run(offset.String(), func(t *testing.T) {
			r := bareRig(t, lab.Direct, lab.IPv4)
			r.serveDraft(&draftResponder{clockOffset: offset})
			doubting := r.measure("").WaitInterval(0, "an answer", answered)
			labtest.WantNull(t, "delay_ns", doubting.Delay)
			if !doubting.DelayReason.Known {
				t.Error("no reason is given for the missing delay")
			}
			trusting := r.measure("--clock trusted").WaitInterval(0, "an answer", answered)
			for _, delay := range []report.Optional[time.Duration]{doubting.RawDelay, trusting.Delay} {
				if delay.Value < offset || delay.Value > offset+30*time.Second {
					t.Errorf("a delay is %+v, want a little over %v", delay, offset)
				}
			}
		})
	}
}

func TestResponderShrugsOffMalformedPackets(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	run := r.measure("--dport 9000")
	peer, id := r.dialDraft(), []byte{0, 1}
	request := draftACT(r.A.Addr(r.family), r.B.Addr(r.family), id)
	for size := range len(request) {
		peer.tell(request[:size])
		peer.tell(slices.Repeat([]byte{0xff}, size))
	}
	peer.tell(draftFM(0, id, lab.Count{})) // of no session
	peer.ask(request, actAck)              // so nothing before it was answered
	r.sendForward(1000)
	labtest.WantPackets(t, stop(run), r.lossless(1000, 100))
	r.responder.Stop()
}

func TestResponderRefusesOthersFlows(t *testing.T) {
	r := newRig(t, lab.Forwarded, lab.IPv4)
	ack := r.dialDraft().ask(draftACT(r.Source.Addr(r.family), r.Sink.Addr(r.family), []byte{0, 1}), actAck)
	wantPacket(t, "Accept", ack[4:5], []byte{1})
	wantFailure(t, r.launch("--src "+r.addr(r.Source)+" --dst "+r.addr(r.Sink)), 1, "refused")
}

func TestResponderCapsSessions(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"--max-sessions", "--max-sessions-per-source"} {
		t.Run(limit, func(t *testing.T) {
			r := newRig(t, lab.Direct, lab.IPv4, limit, "1")
			first := r.measure("--dport 9000")
			wantFailure(t, r.launch("--dport 9001"), 1, "session")
			first.Stop()
			r.measure("--dport 9001")
		})
	}
}
