package output

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// Plugin prints a verdict as one Monitoring Plugins line.
func Plugin(w io.Writer, v sla.Verdict) error {
	text := strings.ReplaceAll(Plain(headline(v)), "|", `\x7c`) // a bar would start the perfdata
	_, err := fmt.Fprintf(w, "FPM %s: %s | %s\n", v.State(), text, strings.Join(perfdata(v), " "))
	return err
}

// PluginJSON prints a verdict as one record of type "check".
func PluginJSON(w io.Writer, v sla.Verdict) error {
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	return enc.Encode(struct {
		Type       string           `json:"type"`
		State      string           `json:"state"`
		ExitStatus int              `json:"exit_status"`
		Message    string           `json:"message"`
		Summaries  []report.Summary `json:"summaries"`
	}{"check", v.State().String(), int(v.State()), headline(v), append([]report.Summary{}, v.Summaries...)})
}

// headline gives the problems or else the figures, the intervals that lack some, and the flow's name.
func headline(v sla.Verdict) string {
	var parts []string
	for _, p := range v.Problems {
		parts = append(parts, p.Text)
	}
	if len(v.Summaries) == 0 {
		return strings.Join(parts, "; ")
	}
	if len(parts) == 0 {
		for _, s := range v.Summaries {
			parts = append(parts, figures(s))
		}
	}
	for _, s := range v.Summaries {
		if text := blindSpots(s, len(v.Summaries) > 1); text != "" {
			parts = append(parts, text)
		}
	}
	return fmt.Sprintf("%s (%s)", strings.Join(parts, "; "), v.Summaries[0].Flow)
}

// blindSpots is empty if every interval was answered and counted.
func blindSpots(s report.Summary, withDirection bool) string {
	var kinds []string
	if n := s.Intervals[report.NoReply]; n > 0 {
		kinds = append(kinds, fmt.Sprintf("%d unanswered", n))
	}
	if s.LateReplies > 0 {
		kinds = append(kinds, fmt.Sprintf("%d of those answered late", s.LateReplies))
	}
	if s.UncountedIntervals > 0 {
		kinds = append(kinds, fmt.Sprintf("%d uncounted", s.UncountedIntervals))
	}
	if len(kinds) == 0 {
		return ""
	}
	var all int64
	for _, n := range s.Intervals {
		all += n
	}
	noun := "intervals"
	if withDirection {
		noun = string(s.Direction) + " intervals"
	}
	return fmt.Sprintf("%s: %d in all, %s", noun, all, strings.Join(kinds, ", "))
}

func figures(s report.Summary) string {
	text := fmt.Sprintf("%s loss %s", s.Direction, show(s.LossRatio, FormatRatio))
	if !s.LossRatio.Known {
		text = fmt.Sprintf("%s loss not measured (%s)", s.Direction, s.Status)
	}
	for _, m := range sla.Metrics() {
		if seconds := m.Of(s); m != sla.Loss && seconds.Known {
			text += fmt.Sprintf(", %s %s", m, formatDuration(time.Duration(math.Round(seconds.Value*1e9))))
		}
	}
	if s.Translated && s.LossRatio.Known && s.Reason.Known {
		text += "; " + s.Reason.Value
	}
	return text
}

// perfdata has the same labels whatever was measured, as graphing tools expect.
func perfdata(v sla.Verdict) []string {
	summaries := v.Summaries
	if len(summaries) == 0 {
		summaries = []report.Summary{{}}
	}
	var items []string
	for _, s := range summaries {
		prefix := ""
		if s.Direction == report.Reverse {
			prefix = "reverse_"
		}
		for _, m := range sla.Metrics() {
			items = append(items, prefix+perfItem(m, m.Of(s), v.Policy))
		}
		items = append(items, prefix+"sent="+perfCount(s.SentPackets), prefix+"lost="+perfCount(s.LostPackets))
		ran := len(s.Intervals) > 0
		items = append(items,
			prefix+"unanswered="+perfCount(report.Optional[int64]{Value: s.Intervals[report.NoReply], Known: ran}),
			prefix+"uncounted="+perfCount(report.Optional[int64]{Value: s.UncountedIntervals, Known: ran}))
	}
	return items
}

func perfCount(n report.Optional[int64]) string {
	if !n.Known {
		return "U"
	}
	return formatInteger(n.Value)
}

func perfItem(m sla.Metric, value report.Optional[float64], p sla.Policy) string {
	scale, unit := 1e3, "ms"
	if m == sla.Loss {
		scale, unit = 100, "%"
	}
	field := func(before string, n report.Optional[float64], after string) string {
		if !n.Known {
			return ""
		}
		return before + strconv.FormatFloat(math.Round(n.Value*scale*1e9)/1e9, 'f', -1, 64) + after
	}
	start := ""
	if value.Value < 0 {
		start = "~:" // a bare number is a range from zero, which a negative value would cross
	}
	return strings.TrimRight(fmt.Sprintf("%s=%s;%s;%s", m, cmp.Or(field("", value, unit), "U"),
		field(start, p.Warning.Limit(m), ""), field(start, p.Critical.Limit(m), "")), ";")
}
