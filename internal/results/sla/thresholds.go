// Package sla compares results with thresholds: once, for a check, or interval
// by interval, for alarms.
package sla

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/report"
)

// Metric names what is compared. Loss is a ratio; the others are in seconds.
type Metric string

// The metrics that take a threshold.
const (
	Loss  Metric = "loss"
	Delay Metric = "delay"
	IPDV  Metric = "ipdv"
	RTT   Metric = "rtt"
)

// The alarms that are not among the Thresholds.
const (
	// Unmeasured is that of a flow that has no counts.
	Unmeasured Metric = "unmeasured"
	// Idle is that of a flow whose traffic has stopped.
	Idle Metric = "idle"
)

var metrics = [...]Metric{Loss, Delay, IPDV, RTT}

// figure is a value or a limit, in its Metric's unit.
type figure = report.Optional[float64]

// Format writes a value of m as a threshold is written.
func (m Metric) Format(value float64) string {
	if m == Loss {
		return strconv.FormatFloat(math.Round(value*1e14)/1e12, 'f', -1, 64) + "%"
	}
	return time.Duration(math.Round(value * 1e9)).String()
}

// Thresholds holds an upper limit for any of the metrics. A value crosses its
// limit by being greater. The zero value has no limits.
type Thresholds struct{ limits [len(metrics)]figure }

// Limit returns the limit on m, if there is one.
func (t Thresholds) Limit(m Metric) report.Optional[float64] {
	if i := slices.Index(metrics[:], m); i >= 0 {
		return t.limits[i]
	}
	return figure{}
}

// UnmarshalText reads a list such as "loss=0.1%,delay=20ms,ipdv=5ms,rtt=40ms".
// It adds to the limits in t, so that a flag may be repeated.
func (t *Thresholds) UnmarshalText(text []byte) error {
	var read Thresholds
	for item := range strings.SplitSeq(strings.ToLower(string(text)), ",") {
		name, value, found := strings.Cut(item, "=")
		m := Metric(strings.TrimSpace(name))
		i := slices.Index(metrics[:], m)
		switch {
		case !found:
			return errors.New("write thresholds like loss=0.1%,delay=20ms,ipdv=5ms,rtt=40ms")
		case i < 0:
			return fmt.Errorf("unknown threshold %q: use loss, delay, ipdv or rtt", m)
		case read.limits[i].Known:
			return fmt.Errorf("%s is given twice: keep one", m)
		}
		limit, err := m.parse(strings.Join(strings.Fields(value), ""))
		if err != nil {
			return err
		}
		read.limits[i] = report.Some(limit)
	}
	*t = read.or(*t)
	return nil
}

// or fills the gaps in t from fallback.
func (t Thresholds) or(fallback Thresholds) Thresholds {
	for i, limit := range t.limits {
		if !limit.Known {
			t.limits[i] = fallback.limits[i]
		}
	}
	return t
}

var percentage = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)%$|^0$`)

func (m Metric) parse(text string) (float64, error) {
	if m != Loss {
		d, err := time.ParseDuration(text)
		if err != nil || d < 0 {
			return 0, fmt.Errorf("%s=%s: use a time with its unit, such as 20ms", m, text)
		}
		return d.Seconds(), nil
	}
	// The exponent rounds once, so that 7 in 1,000 equals 0.7% exactly.
	ratio, err := strconv.ParseFloat(strings.TrimSuffix(text, "%")+"e-2", 64)
	if err != nil || !percentage.MatchString(text) || ratio > 1 {
		return 0, fmt.Errorf("loss=%s: use a percentage from 0%% to 100%%, such as 0.1%%", text)
	}
	return ratio, nil
}

func crosses(value, limit figure) bool {
	return value.Known && limit.Known && value.Value > limit.Value
}

// brief is Format to three digits, or as many more as keep value on its side of limit.
func (m Metric) brief(value float64, limit figure) string {
	for digits := 3; ; digits++ {
		rounded, _ := strconv.ParseFloat(strconv.FormatFloat(value, 'e', digits-1, 64), 64)
		if crosses(report.Some(rounded), limit) == crosses(report.Some(value), limit) {
			return m.Format(rounded)
		}
	}
}
