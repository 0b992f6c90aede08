package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/history/sqlite"
	"github.com/flowpm/flowpm/report"
)

const (
	writtenFigure = "GB written a day, 1,000 flows at 1 s"
	reportFigure  = "ms for an hour's report of them all"
	writingFlows  = 1000
)

var writesBenchmark = benchmark{
	name: "writes", about: "what the history writes to its disk, in simulated time",
	trials:  []trial{writeAnHour},
	figures: []figure{{name: writtenFigure, target: atMost(20)}, {name: reportFigure}},
}

// busyInterval differs from its neighbours in every count and time, so that it compresses no better than a real one.
func busyInterval(flow int, end time.Time, length time.Duration) report.Interval {
	sent := 800 + rand.Int64N(400)
	received, payload := sent-1, sent*(200+rand.Int64N(800))+rand.Int64N(1000)
	tally := func(sent, received int64) report.Optional[report.Tally] {
		return report.Some(report.Tally{Sent: sent, Received: received})
	}
	queueing := rand.N(time.Millisecond)
	delay := report.Some(10*time.Millisecond + queueing)
	return report.Interval{
		Method: report.FPM, Flow: strconv.Itoa(flow), Direction: report.Forward, Time: end.Add(-rand.N(time.Millisecond)), Status: report.OK,
		Loss: report.Traffic{
			Packets: tally(sent, received), Bytes: tally(payload+28*sent, payload-500+28*received), PayloadBytes: tally(payload, payload-500),
			Duration: length + rand.N(time.Millisecond),
		}.Loss(),
		Delay: delay, RawDelay: delay, ClockError: report.Some(500 * time.Microsecond), SendQueue: report.Some(rand.N(10 * time.Microsecond)),
		RTT: report.Some(2*delay.Value + rand.N(time.Millisecond)), PDV: report.Some(queueing), IPDV: report.Some(queueing - rand.N(time.Millisecond)),
	}
}

// writeAnHour runs only once, as it is long and hardly varies. Its retention is so short
// that every tier expires as fast as it is written, as in a file that has reached its size.
func writeAnHour(ctx context.Context, got samples) error {
	if len(got[writtenFigure]) > 0 {
		return nil
	}
	dir, err := os.MkdirTemp("/var/tmp", "history") // /tmp is often in memory
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	keep := history.Retention{Intervals: 2 * time.Minute, Minutes: 75 * time.Minute, Hours: 2 * time.Hour}
	store, err := sqlite.OpenStepped(filepath.Join(dir, "history.db"), keep, slog.Default())
	if err != nil {
		return err
	}
	defer store.Close()
	now := time.Now().Truncate(time.Hour)
	run := func(length, period time.Duration) {
		for end := now.Add(length); now.Before(end) && ctx.Err() == nil; {
			now = now.Add(period)
			for flow := range writingFlows {
				store.Record(busyInterval(flow, now, period))
			}
			store.Step(now)
		}
	}
	run(3*time.Hour, time.Minute)
	run(10*time.Minute, time.Second)
	before, err := writtenBytes()
	if err != nil {
		return err
	}
	run(time.Hour, time.Second)
	after, err := writtenBytes()
	if err := errors.Join(err, ctx.Err()); err != nil {
		return err
	}
	if after == before {
		return fmt.Errorf("%s is not on a disk", dir)
	}
	got.record(writtenFigure, float64(after-before)*24/1e9)
	return reportAnHour(ctx, store, now, got)
}

// reportAnHour also checks that what was written is all there.
func reportAnHour(ctx context.Context, store *sqlite.Store, now time.Time, got samples) error {
	start := time.Now()
	page, err := store.Report(ctx, history.Query{Range: history.Range{From: now.Add(-time.Hour), To: now}, Limit: writingFlows})
	got.record(reportFigure, time.Since(start).Seconds()*1000)
	var lost int64
	for _, line := range page.Items {
		lost += line.LostPackets.Value
	}
	if err == nil && lost != 3600*writingFlows {
		err = fmt.Errorf("the report has %d packets lost, want %d", lost, 3600*writingFlows)
	}
	return err
}

// writtenBytes is what the kernel has had to write to storage for this process.
func writtenBytes() (int64, error) {
	text, err := os.ReadFile("/proc/self/io")
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(text), "\nwrite_bytes: ")
	count, _, _ := strings.Cut(rest, "\n")
	return strconv.ParseInt(count, 10, 64)
}
