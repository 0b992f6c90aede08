package labtest

import (
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

// WantExactBatches demands the truth of every record that has counts, and a reason of the rest.
func WantExactBatches(t testing.TB, ledger *lab.BatchLedger, records []report.Interval) {
	t.Helper()
	for _, i := range records {
		if i.Status != report.OK && i.Status != report.Idle {
			if i.Loss != (report.Loss{}) || i.Reason.Value == "" {
				t.Errorf("a record with status %s must have a reason and no counts: %+v", i.Status, i)
			}
			continue
		}
		runs, err := ledger.Runs(i.Time.Add(-i.Duration.Value), i.PeriodNumber.Value)
		Check(t, err)
		truth := lab.TruthOf(runs)
		got := [...]report.Optional[int64]{i.SentPackets, i.ReceivedPackets, i.LostPackets, i.SentBytes, i.ReceivedBytes, i.LostBytes}
		for n, want := range [...]int64{
			truth.Offered.Packets, truth.Delivered.Packets, truth.Dropped.Packets,
			truth.Offered.Bytes, truth.Delivered.Bytes, truth.Dropped.Bytes,
		} {
			if got[n] != report.Some(want) {
				t.Errorf("%s, the %v up to %v: packets and bytes sent, received and lost are %v; the link did %+v", i.Flow, i.Duration.Value, i.Time, got, truth)
				break
			}
		}
	}
}

// WaitLossyBatches waits for n more ok records with loss, after skipping some records.
func (p *Process) WaitLossyBatches(skip, n int) {
	p.t.Helper()
	p.WaitUntil("enough batches with loss", func() bool {
		lossy := 0
		for _, i := range p.Intervals()[skip:] {
			if i.Status == report.OK && i.LostPackets.Value != 0 {
				lossy++
			}
		}
		return lossy >= n
	})
}
