package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/report"
)

// display prints a program's JSON Lines as the table that it would print
// itself, and returns its summary.
func display(p *program) (summary report.Summary, err error) {
	table := output.Table(os.Stdout)
	for err == nil {
		var line []byte
		line, err = p.next()
		if err != nil {
			break
		}
		switch recordType(line) {
		case "interval":
			var interval report.Interval
			err = printRecord(line, &interval, table.Interval)
		case "summary":
			err = printRecord(line, &summary, table.Summary)
		default:
			fmt.Fprintf(os.Stderr, "%s\n", line)
		}
	}
	if errors.Is(err, io.EOF) {
		return summary, nil
	}
	return summary, err
}

// recordType is empty for a line of the log.
func recordType(line []byte) string {
	var record struct{ Type string }
	if json.Unmarshal(line, &record) != nil {
		return ""
	}
	return record.Type
}

func printRecord[T any](line []byte, record *T, show func(T) error) error {
	if err := json.Unmarshal(line, record); err != nil {
		return err
	}
	return show(*record)
}

func (p *program) nextInterval() (i report.Interval, err error) {
	for {
		line, err := p.next()
		if err != nil {
			return i, err
		}
		switch recordType(line) {
		case "interval":
			err = json.Unmarshal(line, &i)
			return i, err
		case "":
			complain(line)
		}
	}
}

// awaitIdle reads records until so many flows have been idle, and so are counted, or ctx ends.
func (p *program) awaitIdle(ctx context.Context, flows int) error {
	for idle := map[string]bool{}; len(idle) < flows && ctx.Err() == nil; {
		i, err := p.nextInterval()
		if err != nil {
			return err
		}
		if i.Status == report.Idle {
			idle[i.Flow] = true
		}
	}
	return nil
}
