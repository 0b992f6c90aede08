package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/history/sqlite"
	"github.com/flowpm/flowpm/report"
)

const (
	chartFigure  = "ms for a day's chart, 1 flow of 1,000"
	recordFigure = "bytes an interval, with its roll-ups"
	secondsADay  = 86400
)

var historyBenchmark = benchmark{
	name: "history", about: "a day of one-second intervals in the history",
	trials:  []trial{chartADay},
	figures: []figure{{name: chartFigure, target: atMost(200)}, {name: recordFigure}},
}

var historyKeep = history.Retention{Intervals: 48 * time.Hour, Minutes: 48 * time.Hour, Hours: 48 * time.Hour}

// chartADay fills its file only once, which takes far longer than the charts.
func chartADay(ctx context.Context, got samples) error {
	if len(got[chartFigure]) > 0 {
		return nil
	}
	dir, err := os.MkdirTemp("", "history")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path, now := filepath.Join(dir, "history.db"), time.Now()
	if err := errors.Join(writeADay(path, now, got), copyToOtherFlows(ctx, path, now)); err != nil {
		return err
	}
	store, err := sqlite.Open(path, historyKeep, slog.Default())
	if err != nil {
		return err
	}
	defer store.Close()
	for flow := 1; flow < 1000; flow += 111 {
		start := time.Now()
		series, err := store.Series(ctx, history.Query{
			Key: history.Key{Flow: fmt.Sprint(flow)}, Range: history.Range{From: now.Add(-24 * time.Hour), To: now}, Limit: 600,
		})
		if err == nil {
			_, err = json.Marshal(series)
		}
		if err != nil {
			return err
		}
		got.record(chartFigure, time.Since(start).Seconds()*1000)
		var lost int64
		for _, p := range series.Points {
			lost += p.Lost.Value
		}
		if lost != secondsADay {
			return fmt.Errorf("flow %d's chart has %d packets lost, want %d", flow, lost, secondsADay)
		}
	}
	return nil
}

func writeADay(path string, now time.Time, got samples) error {
	store, err := sqlite.Open(path, historyKeep, slog.Default())
	if err != nil {
		return err
	}
	tally := func(size int64) report.Optional[report.Tally] {
		return report.Some(report.Tally{Sent: 1000 * size, Received: 999 * size})
	}
	loss := report.Traffic{Packets: tally(1), Bytes: tally(1028), PayloadBytes: tally(1000), Duration: time.Second}.Loss()
	for ago := time.Duration(secondsADay - 1); ago >= 0; ago-- {
		queueing := rand.N(time.Millisecond)
		delay := report.Some(10*time.Millisecond + queueing)
		store.Record(report.Interval{
			Method: report.FPM, Flow: "1", Direction: report.Forward, Time: now.Add(-ago * time.Second), Status: report.OK, Loss: loss,
			Delay: delay, RawDelay: delay, RTT: report.Some(2 * delay.Value), PDV: report.Some(queueing), IPDV: report.Some(queueing / 2),
		})
	}
	for s := store.Status(); s.Stored+s.Dropped < secondsADay; s = store.Status() {
		time.Sleep(100 * time.Millisecond)
	}
	if err := store.Close(); err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err == nil {
		got.record(recordFigure, float64(info.Size())/secondsADay)
	}
	return err
}

// copyToOtherFlows gives 999 more flows the day's roll-ups, and the last two minutes' intervals.
func copyToOtherFlows(ctx context.Context, path string, now time.Time) error {
	db, err := sql.Open("sqlite", path)
	if err != nil {
		return err
	}
	const others = " FROM series s CROSS JOIN %s r WHERE s.id > 1 AND r.series = 1"
	_, err = db.ExecContext(ctx, fmt.Sprintf(`PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
		WITH RECURSIVE n(id) AS (SELECT 2 UNION ALL SELECT id + 1 FROM n WHERE id < 1000)
		INSERT INTO series (id, flow, method, direction, rolled) SELECT n.id, n.id, method, direction, rolled FROM n, series;
		INSERT INTO minutes SELECT s.id, time, data`+others+`;
		INSERT INTO hours SELECT s.id, time, data`+others+`;
		INSERT INTO intervals SELECT s.id, time, span, data`+others+` AND time > %d`,
		"minutes", "hours", "intervals", now.Add(-2*time.Minute).UnixNano()))
	return errors.Join(err, db.Close())
}
