package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/history/sqlite"
)

const (
	chartFigure  = "ms for a day's chart, 1 flow of 1,000"
	recordFigure = "bytes an interval, with its roll-ups"
	secondsADay  = 86400
	// shelvedFlows share their rows of the file.
	shelvedFlows = 31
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
	path, now := filepath.Join(dir, "history.db"), time.Now().Truncate(time.Hour)
	if err := writeADay(path, now, got); err != nil {
		return err
	}
	if err := copyToOtherShelves(ctx, path, now); err != nil {
		return err
	}
	store, err := sqlite.OpenStepped(path, historyKeep, slog.Default())
	if err != nil {
		return err
	}
	defer store.Close()
	for flow := 0; flow < shelvedFlows; flow += 4 {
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

func writeADay(path string, end time.Time, got samples) error {
	store, err := sqlite.OpenStepped(path, historyKeep, slog.Default())
	if err != nil {
		return err
	}
	for ago := time.Duration(secondsADay - 1); ago >= 0; ago-- {
		now := end.Add(-ago * time.Second)
		for flow := range shelvedFlows {
			store.Record(busyInterval(flow, now, time.Second))
		}
		if ago%60 == 0 {
			store.Step(now.Add(5 * time.Second))
		}
	}
	if err := store.Close(); err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err == nil {
		got.record(recordFigure, float64(info.Size())/secondsADay/shelvedFlows)
	}
	return err
}

// copyToOtherShelves makes the file as large as the roll-ups of 1,000 flows do, with their last two minutes' intervals.
func copyToOtherShelves(ctx context.Context, path string, now time.Time) error {
	db, err := sql.Open("sqlite", path)
	if err != nil {
		return err
	}
	const others = "WITH RECURSIVE others(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM others WHERE n < 32)"
	_, err = db.ExecContext(ctx, fmt.Sprintf(`PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
		%[1]s INSERT INTO series (id, flow, method, direction) SELECT 32*n + id, 'copy ' || (32*n + id), method, direction FROM series, others;
		%[1]s INSERT INTO hours SELECT 32*n + series, time, data FROM hours, others;
		%[1]s INSERT INTO minute_packs SELECT NULL, n, time, data FROM minute_packs, others;
		%[1]s INSERT INTO interval_packs SELECT NULL, n, time, data FROM interval_packs, others WHERE time > %d`,
		others, now.Add(-2*time.Minute).UnixNano()))
	return errors.Join(err, db.Close())
}
