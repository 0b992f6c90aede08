package output

import (
	"bytes"
	"fmt"
	"io"
	"time"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

const (
	timeFormat = "15:04:05.000"
	// maxNotes bounds the memory of what has been said.
	maxNotes = 256
	// notableQueue is the least wait in the sending host that gets a note.
	notableQueue = 5 * time.Millisecond

	userTimestampsNote = "an end has no kernel timestamps, so timing includes its scheduling delay"
	translatedNote     = "NAT changes the flow on its way, and each end counts it under the addresses that it sees"
	clockSteppedNote   = "a clock stepped, so timing starts anew"
)

// Table returns a Printer of one aligned row per interval. A line that starts
// with # explains the row above it, and is not repeated.
func Table(w io.Writer) Printer { return TableWithin(w, ColumnsOf(w)) }

// TableWithin is Table for a writer that leads to a screen of so many columns.
func TableWithin(w io.Writer, columns Columns) Printer {
	return &table{w: Fold(w, columns), columns: columns, said: make(map[string]bool)}
}

type table struct {
	w       io.Writer
	columns Columns
	buf     bytes.Buffer
	started bool
	layout  layout
	said    map[string]bool
}

func (t *table) Interval(iv report.Interval) error {
	flow := fmt.Sprintf("%s: %s", iv.Direction, iv.Flow)
	if wanted := layoutFor(t.columns(), t.layout.advised || iv.AdvisedRate != 0); !t.started || wanted != t.layout {
		t.started, t.layout = true, wanted
		t.note(flow)
		t.buf.WriteString(t.layout.format(&heading))
	}
	t.buf.WriteString(t.layout.format(t.layout.rowOf(&iv)))
	t.note(flow)
	t.explainCounts(iv)
	t.explainTiming(iv)
	return t.flush()
}

func (t *table) Alarm(a sla.Alarm) error {
	t.printf("# %s %s alarm %s: %s: %s: %s\n", a.Time.Format(timeFormat), a.Severity, a.State,
		a.Direction, Plain(a.Flow), Plain(a.Reason))
	return t.flush()
}

func (t *table) explainCounts(iv report.Interval) {
	switch {
	case !iv.Reason.Known:
	case iv.Status != report.OK:
		t.note(string(iv.Status) + ": " + iv.Reason.Value)
	default:
		t.note(iv.Reason.Value)
	}
	if iv.LossBasis.Value == report.PayloadBytes {
		t.note("counts that end in B are payload bytes, not packets")
	}
	if iv.Translated {
		t.note(translatedNote)
	}
	if iv.LossRatio.Value < 0 {
		t.note("negative loss: packets arrived that an interval nearby counts as lost")
	}
}

func (t *table) explainTiming(iv report.Interval) {
	if !iv.Delay.Known && iv.DelayReason.Known && iv.DelayReason != iv.Reason {
		t.note("no one-way delay: " + iv.DelayReason.Value)
	}
	if iv.Delay.Known && iv.RTT.Known && (iv.Delay.Value < 0 || iv.Delay.Value > iv.RTT.Value) {
		t.note("one-way delay lies outside the round trip, so the two clocks differ")
	}
	if iv.SendQueue.Value >= notableQueue {
		t.note("packets also wait in the sending host's own queue, which DELAY and RTT leave out: see the summary's send queue")
	}
	if iv.UserTimestamps {
		t.note(userTimestampsNote)
	}
	if iv.ClockStepped {
		t.printf("# %s\n", clockSteppedNote) // an event, so said each time
	}
}

func (t *table) note(text string) {
	if t.said[text] {
		return
	}
	if len(t.said) == maxNotes {
		clear(t.said)
	}
	t.said[text] = true
	t.printf("# %s\n", Plain(text))
}

func (t *table) printf(format string, args ...any) { fmt.Fprintf(&t.buf, format, args...) }

func (t *table) flush() error {
	defer t.buf.Reset()
	_, err := t.w.Write(t.buf.Bytes())
	return err
}
