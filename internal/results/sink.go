package results

import (
	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// Sink is given every record, one at a time. It must not wait for a reader.
type Sink interface {
	output.Printer
	// Forget comes after a flow's last record.
	Forget(method report.Method, flow string)
}

// Archive makes a Sink of a Printer that has nothing to drop when a flow ends.
func Archive(p output.Printer) Sink { return archive{p} }

type archive struct{ output.Printer }

func (archive) Forget(report.Method, string) {}

// Live makes a Sink of a Board.
func Live(b *live.Board) Sink { return board{b} }

type board struct{ *live.Board }

func (b board) Interval(iv report.Interval) error {
	b.Record(iv)
	return nil
}

func (b board) Alarm(a sla.Alarm) error {
	b.RecordAlarm(a)
	return nil
}

func (board) Summary(report.Summary) error { return nil }
