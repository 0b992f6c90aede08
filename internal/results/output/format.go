package output

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/report"
)

// absent stands for a figure that is unknown.
const absent = "-"

func show[T comparable](figure report.Optional[T], format func(T) string) string {
	if !figure.Known {
		return absent
	}
	return format(figure.Value)
}

func formatInteger(n int64) string { return strconv.FormatInt(n, 10) }

// formatCount is exact up to nine characters, and never longer.
func formatCount(n int64) string {
	if n > -1e8 && n < 1e9 {
		return formatInteger(n)
	}
	return scaled(float64(n)/1e6, "M", "G", "T", "P", "E")
}

func formatRate(bitsPerSecond float64) string {
	return scaled(bitsPerSecond, "", "k", "M", "G", "T")
}

func formatDuration(d time.Duration) string {
	switch size := d.Abs(); {
	case size >= 1000*time.Hour:
		return threeDigits(d.Hours()/24) + "d"
	case size >= time.Hour:
		return threeDigits(d.Hours()) + "h"
	}
	return scaled(float64(d), "ns", "µs", "ms", "s")
}

// scaled divides by 1000 for each unit after the first, while that shortens v.
func scaled(v float64, units ...string) string {
	if math.Abs(v) < 1000 && v == math.Trunc(v) {
		return formatInteger(int64(v)) + units[0]
	}
	for len(units) > 1 && math.Abs(v) >= 999.5 {
		v, units = v/1000, units[1:]
	}
	return threeDigits(v) + units[0]
}

func threeDigits(v float64) string {
	decimals := 0
	if size := math.Abs(v); size < 9.995 {
		decimals = 2
	} else if size < 99.95 {
		decimals = 1
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

// FormatRatio never rounds some loss to none, or most to all.
func FormatRatio(ratio float64) string {
	switch percent := 100 * ratio; {
	case percent == 0:
		return "0%"
	case percent > 0 && percent < 0.001:
		return "<0.001%"
	case percent < 0 && percent > -0.001:
		return ">-0.001%"
	case percent > 99.999 && percent < 100:
		return ">99.999%"
	case percent <= -1000:
		return "<-999%"
	case percent <= -10:
		return fmt.Sprintf("%.1f%%", percent)
	default:
		return fmt.Sprintf("%.3f%%", percent)
	}
}

// Plain escapes whatever in s would break a line or command a terminal.
func Plain(s string) string {
	var b strings.Builder
	for _, r := range s {
		if strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
