package e2e

import (
	"encoding/binary"
	"errors"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
	"golang.org/x/sys/unix"
)

// wantCounted waits for an ok record after now, and demands that those from skip on leave no gap.
func (l *lspRun) wantCounted(skip int) {
	t, now := l.rig.t, time.Now()
	t.Helper()
	l.ingress.WaitInterval(skip, "a later counted batch", func(i report.Interval) bool { return isOK(i) && i.Time.After(now) })
	counted := only(l.ingress.Intervals()[skip:], isOK)
	for n, i := range counted[1:] {
		if gap := i.Time.Add(-i.Duration.Value).Sub(counted[n].Time); gap > l.Period/2 {
			t.Errorf("no record covers the %v after %v", gap, counted[n].Time)
		}
	}
}

func TestSFLCountsEveryBatchThroughAStall(t *testing.T) {
	forPlanes(t, lab.Faulty, func(t *testing.T, r *markRig) {
		l := r.lsp(r.Link, lab.LSP{Period: lab.MarkPeriod})
		egress := r.agent(r.B, l.EgressSection())
		l.measure()
		l.ingress.WaitLossyBatches(0, 1)
		for _, s := range []struct {
			end            *labtest.Process
			phase, lasting time.Duration
		}{
			{l.ingress, 700 * time.Millisecond, 700 * time.Millisecond},
			{egress, 400 * time.Millisecond, 700 * time.Millisecond}, // until the label is in use again
			{l.ingress, 400 * time.Millisecond, 3 * lab.MarkPeriod},
		} {
			sleepUntilPhase(s.phase)
			stall(s.end, s.lasting)
		}
		l.wantCounted(0)
		l.wantUnharmed()
		labtest.WantExactBatches(t, l.ledger, l.ingress.Intervals())
	})
}

// generation rises with each nftables transaction on a host, and a listing starts again if it does.
func (r *markRig) generation(h *lab.Host) uint32 {
	const headerBytes = unix.NLMSG_HDRLEN + 4
	request, answer := make([]byte, headerBytes), make([]byte, 1024)
	binary.NativeEndian.PutUint32(request, headerBytes)
	binary.NativeEndian.PutUint16(request[4:], unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_GETGEN)
	binary.NativeEndian.PutUint16(request[6:], unix.NLM_F_REQUEST)
	r.check(h.Do(func() error {
		fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_NETFILTER)
		if err != nil {
			return err
		}
		_, err = unix.Write(fd, request)
		if err == nil {
			_, err = unix.Read(fd, answer)
		}
		return errors.Join(err, unix.Close(fd))
	}))
	return binary.BigEndian.Uint32(answer[headerBytes+unix.NLA_HDRLEN:]) // NFTA_GEN_ID comes first
}

func TestSFLCommitsNothingFromBatchToBatch(t *testing.T) {
	r := newMarkRig(t, lab.Faulty, "nft")
	generations := func() [2]uint32 { return [2]uint32{r.generation(r.A), r.generation(r.B)} }
	initial := generations()
	l := r.lsp(r.Link, lab.LSP{Period: lab.MarkPeriod})
	r.agent(r.B, l.EgressSection())
	l.measure()
	l.ingress.WaitLossyBatches(0, 1)
	started := generations()
	l.ingress.WaitLossyBatches(0, 5)
	if now := generations(); now != started || started[0] == initial[0] {
		t.Errorf("the generations went from %d to %d at the start, and then to %d", initial, started, now)
	}
}
