package labtest

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/flowpm/flowpm/report"
)

// records holds the JSON Lines of a process, decoded up to an offset.
type records struct {
	offset    int
	intervals []report.Interval
	summaries []report.Summary
}

// decode reads new whole lines. Anything but JSON fails the test.
func (p *Process) decode() *records {
	p.t.Helper()
	r := &p.records
	for line := range strings.Lines(p.Stdout()[r.offset:]) {
		if !strings.HasSuffix(line, "\n") {
			break
		}
		r.offset += len(line)
		if err := r.add([]byte(line)); err != nil {
			p.t.Fatalf("standard output is not JSON Lines: %v in %q", err, line)
		}
	}
	return r
}

func (r *records) add(line []byte) error {
	var record struct{ Type string }
	err := json.Unmarshal(line, &record)
	switch record.Type {
	case "interval":
		r.intervals, err = appendDecoded(r.intervals, line)
	case "summary":
		r.summaries, err = appendDecoded(r.summaries, line)
	}
	return err
}

func appendDecoded[T any](list []T, line []byte) ([]T, error) {
	var record T
	err := json.Unmarshal(line, &record)
	return append(list, record), err
}

// Intervals returns the interval records so far.
func (p *Process) Intervals() []report.Interval {
	p.t.Helper()
	return p.decode().intervals
}

// Summaries returns the summary records so far.
func (p *Process) Summaries() []report.Summary {
	p.t.Helper()
	return p.decode().summaries
}

// Summary returns the only summary of a process that has ended.
func (p *Process) Summary() report.Summary {
	p.t.Helper()
	all := p.Summaries()
	if len(all) != 1 {
		p.t.Fatalf("%v printed %d summaries, want 1", p.cmd, len(all))
	}
	return all[0]
}

// WaitIntervals waits until there are n interval records in all.
func (p *Process) WaitIntervals(n int) []report.Interval {
	p.t.Helper()
	p.WaitUntil("more interval records", func() bool { return len(p.Intervals()) >= n })
	return p.Intervals()
}

// WaitInterval returns the first matching record after skipping some; skip
// len(p.Intervals()) to see only those to come.
func (p *Process) WaitInterval(skip int, what string, match func(report.Interval) bool) report.Interval {
	p.t.Helper()
	p.WaitIntervals(skip)
	found := -1
	p.WaitUntil(what, func() bool {
		found = slices.IndexFunc(p.Intervals()[skip:], match)
		return found >= 0
	})
	return p.Intervals()[skip+found]
}

// WaitStatus is WaitInterval for a record with one of the statuses.
func (p *Process) WaitStatus(skip int, statuses ...report.Status) report.Interval {
	p.t.Helper()
	return p.WaitInterval(skip, "an interval with status "+string(statuses[0]), func(i report.Interval) bool {
		return slices.Contains(statuses, i.Status)
	})
}
