package soak

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const (
	// leastCovered is the share of a long run that each flow's exact figures must cover.
	leastCovered = 0.5
	// A flow may have so many excused figures, and this share of the rest. One stall at
	// a boundary spoils the figures on both its sides.
	fewExcused, shareExcused = 4, 0.01
	findingsShown            = 12
)

// outcome is the report in the making.
type outcome struct {
	calms          []spell
	figures, usage strings.Builder
	findings       []string
}

func (o *outcome) find(format string, args ...any) {
	o.findings = append(o.findings, fmt.Sprintf(format, args...))
}

// conclude judges all that the daemons have printed.
func conclude(t *testing.T, sites []*site, done map[string]int, calms []spell) {
	o := outcome{calms: calms}
	for _, s := range sites {
		printed := map[flow][]report.Interval{}
		for _, f := range flows {
			printed[f] = s.printed(f)
		}
		if err := s.Link.Drain(); err != nil {
			o.find("%s: %v", s.name, err)
		}
		for _, capture := range s.record.captures {
			if err := capture.Drain(); err != nil {
				o.find("%s: %v", s.name, err)
			}
		}
		for _, f := range flows {
			o.judgeFlow(s, f, printed[f])
		}
		for _, r := range roles {
			o.judgeUsage(s.daemons[r])
		}
		s.keepEvidence()
	}
	text := o.text(done)
	keep(t, "report.txt", text)
	keep(t, "findings.txt", strings.Join(o.findings, "\n"))
	t.Log(text)
	if len(o.findings) > 0 {
		t.Fail()
	}
}

func (s *site) printed(f flow) (records []report.Interval) {
	for _, p := range s.reporter(f).lives {
		for _, i := range p.Intervals() {
			if i.Flow == f.name {
				records = append(records, i)
			}
		}
	}
	return records
}

func (o *outcome) judgeFlow(s *site, f flow, records []report.Interval) {
	passages, arrivals := s.record.of(f), s.record.arrivalsOf(f)
	if len(passages) == 0 {
		o.find("%s %s: no traffic", s.name, f.name)
		return
	}
	compare, verdicts := blockJudge(passages), map[verdict]int{}
	if f.method == report.FPM {
		compare = fmJudge(passages, arrivals)
	}
	var covered time.Duration
	var measured []spell
	for _, i := range records {
		v, truth := wrong, "its fields disagree"
		if counted := i.Status == report.OK || i.Status == report.Idle; counted && coherent(i) {
			v, truth = compare(i)
		} else if i.Status != report.OK && i.Loss == (report.Loss{}) && i.Reason.Value != "" {
			continue
		}
		verdicts[v]++
		if v != wrong {
			measured = append(measured, spell{i.Time.Add(-i.Duration.Value), i.Time})
		}
		if v == wrong {
			sent, received := claims(i)
			o.find("%s %s: %s for the %v up to %s, sent %v, received %v: %s",
				s.name, f.name, i.Status, i.Duration.Value, i.Time.Format(time.StampMicro), sent, received, truth)
		} else if v == exact && i.Status == report.OK {
			covered += i.Duration.Value
		}
	}
	if most := fewExcused + int(shareExcused*float64(verdicts[exact])); verdicts[excused] > most {
		o.find("%s %s: %d figures needed an excuse, and at most %d may", s.name, f.name, verdicts[excused], most)
	}
	for _, calm := range o.calms {
		if gap := calm.outside(measured); gap > longestGap {
			o.find("%s %s: no figure covers %v of the calm from %s", s.name, f.name, gap, calm.from.Format(time.StampMicro))
		}
	}
	share := covered.Seconds() / passages[len(passages)-1].In.Sub(passages[0].In).Seconds()
	if *duration >= longRun && share < leastCovered {
		o.find("%s %s: exact figures cover only %.0f%% of the time", s.name, f.name, 100*share)
	}
	fmt.Fprintf(&o.figures, "%s\t%s\t%d\t%d\t%d\t%d\t%.0f%%\t%d\n", s.name, f.name, len(records),
		verdicts[exact], verdicts[excused], verdicts[wrong], 100*share, swappedOnArrival(passages, arrivals))
}

func (o *outcome) judgeUsage(d *daemon) {
	if len(d.usage) == 0 {
		return
	}
	fmt.Fprintf(&o.usage, "%s\t%s", d.site.name, d.role)
	for _, r := range resources {
		fmt.Fprint(&o.usage, "\t")
		if len(d.usage[r]) == 0 {
			continue
		}
		early, late := trend(d.usage[r])
		fmt.Fprintf(&o.usage, "%.0f to %.0f", early, late)
		if (*duration >= longRun || !r.settlesSlowly) && late > early+r.slack {
			o.find("%s %s: %s rose from %.0f to %.0f", d.site.name, d.role, r.name, early, late)
		}
	}
	fmt.Fprintln(&o.usage)
}

func (o *outcome) text(done map[string]int) string {
	var text strings.Builder
	fmt.Fprintf(&text, "%v with seed %d; at each site:", *duration, *seed)
	for _, f := range faults {
		fmt.Fprintf(&text, " %s %d", f.name, done[f.name])
	}
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\n\nsite\tflow\trecords\texact\texcused\twrong\ttime covered\tFMs swapped on arrival\n%s\nsite\tlong-lived", &o.figures)
	for _, r := range resources {
		fmt.Fprint(table, "\t", r.name)
	}
	fmt.Fprintf(table, "\n%s\n%d findings\n", &o.usage, len(o.findings))
	_ = table.Flush() // a Builder takes all
	for _, finding := range o.findings[:min(len(o.findings), findingsShown)] {
		fmt.Fprintln(&text, finding)
	}
	return text.String()
}

func (s *site) keepEvidence() {
	if *evidence == "" {
		return
	}
	for _, f := range flows {
		var lines strings.Builder
		for _, p := range s.record.of(f) {
			labtest.Check(s.t, json.NewEncoder(&lines).Encode(p))
		}
		keep(s.t, fmt.Sprintf("%s.%s.link.jsonl", s.name, f.name), lines.String())
		lines.Reset()
		for _, p := range s.record.arrivalsOf(f) {
			labtest.Check(s.t, json.NewEncoder(&lines).Encode(p))
		}
		keep(s.t, fmt.Sprintf("%s.%s.arrivals.jsonl", s.name, f.name), lines.String())
	}
	for _, d := range s.daemons {
		var stdout, stderr strings.Builder
		for _, p := range d.lives {
			stdout.WriteString(p.Stdout())
			stderr.WriteString(p.Stderr())
		}
		name := fmt.Sprintf("%s.%s", s.name, d.role)
		keep(s.t, name+".jsonl", stdout.String())
		keep(s.t, name+".log", stderr.String())
		keep(s.t, name+".usage", fmt.Sprintln(d.usage))
	}
}

func keep(t *testing.T, name, text string) {
	if *evidence != "" {
		labtest.Check(t, os.WriteFile(filepath.Join(*evidence, name), []byte(text), 0o600))
	}
}
