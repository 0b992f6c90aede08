package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

const comparisonFormat = "%-18s %15s %15s\n"

// holds is how long a lane held each packet whose delay flowpm reports.
type holds struct {
	mu    sync.Mutex
	times []time.Duration
}

// watchFMs leaves out the first FM, which is only a baseline.
func watchFMs(lane *lab.Lane) *holds {
	h, baseline := &holds{}, true
	lane.Observe(func(p lab.Passage) {
		if p.Class != lab.FM || p.Dropped() {
			return
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		if !baseline {
			h.times = append(h.times, p.Out.Sub(p.In))
		}
		baseline = false
	})
	return h
}

// comparison is one count, in both accounts.
type comparison struct {
	label    string
	measured report.Optional[int64]
	truth    int64
}

func endToEnd(l report.Loss, truth lab.Truth) []comparison {
	return []comparison{
		{"packets sent", l.SentPackets, truth.Offered.Packets},
		{"packets received", l.ReceivedPackets, truth.Delivered.Packets},
		{"packets lost", l.LostPackets, truth.Dropped.Packets},
		{"bytes sent", l.SentBytes, truth.Offered.Bytes},
		{"bytes received", l.ReceivedBytes, truth.Delivered.Bytes},
		{"bytes lost", l.LostBytes, truth.Dropped.Bytes},
	}
}

// compare prints both accounts and then the delays, and fails if the counts differ.
func compare(rows []comparison, delay report.Optional[report.Distribution], held *holds) error {
	fmt.Printf("\n"+comparisonFormat, "", "flowpm measured", "the link did")
	agree := true
	for _, row := range rows {
		fmt.Printf(comparisonFormat, row.label, count(row.measured), strconv.FormatInt(row.truth, 10))
		agree = agree && row.measured == report.Some(row.truth)
	}
	held.compare(delay)
	if !agree {
		return errors.New("flowpm's counts differ from the link's")
	}
	fmt.Println("\nEvery count agrees.")
	return nil
}

func count(n report.Optional[int64]) string {
	if !n.Known {
		return "unknown"
	}
	return strconv.FormatInt(n.Value, 10)
}

func status(i report.Interval) string {
	if i.Status == report.OK || i.Status == report.Idle {
		return string(i.Status)
	}
	return string(i.Status) + ": " + i.Reason.Value
}

func (h *holds) compare(measured report.Optional[report.Distribution]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !measured.Known || len(h.times) == 0 {
		return
	}
	fmt.Printf(comparisonFormat, "least delay", milliseconds(measured.Value.Min), milliseconds(slices.Min(h.times)))
	fmt.Printf(comparisonFormat, "greatest delay", milliseconds(measured.Value.Max), milliseconds(slices.Max(h.times)))
}

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.2f ms", 1000*d.Seconds()) }
