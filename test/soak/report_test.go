package soak

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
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
	episodes       map[faultName][]spell
	figures, usage strings.Builder
	findings       []string
}

func (o *outcome) find(format string, args ...any) {
	o.findings = append(o.findings, fmt.Sprintf(format, args...))
}

// near reports whether a kind of fault was held at some time in a spell.
func (o *outcome) near(name faultName, s spell) bool {
	return slices.ContainsFunc(o.episodes[name], s.overlaps)
}

// conclude judges all that the daemons have printed.
func (o *outcome) conclude(t *testing.T, sites []*site) {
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
	keep(t, "report.txt", o.text())
	keep(t, "findings.txt", strings.Join(o.findings, "\n"))
	if len(o.findings) > 0 {
		t.Fail()
	}
}

func (s *site) printed(f flow) (records []report.Interval) {
	for _, life := range s.reporter(f).lives {
		records = append(records, recordsOf(f, life)...)
	}
	return records
}

func recordsOf(f flow, life *labtest.Process) []report.Interval {
	return slices.DeleteFunc(slices.Clone(life.Intervals()), func(i report.Interval) bool { return i.Flow != f.name })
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
	var proven []report.Interval
	for _, i := range records {
		v, truth := wrong, "its fields disagree"
		if counted(i) && coherent(i) {
			v, truth = compare(i)
		} else if i.Status != report.OK && i.Loss == (report.Loss{}) && i.Reason.Value != "" {
			continue
		}
		verdicts[v]++
		if v != wrong {
			proven = append(proven, i)
		}
		if v == wrong {
			sent, received := claims(i)
			o.find("%s %s: %s for the %v up to %s, sent %v, received %v: %s",
				s.name, f.name, i.Status, i.Duration.Value, i.Time.Format(time.StampMicro), sent, received, truth)
		} else if v == exact && i.Status == report.OK {
			covered += i.Duration.Value
		}
	}
	verdicts[excused] += o.judgeCoverage(s, f, proven)
	if most := fewExcused + int(shareExcused*float64(verdicts[exact])); verdicts[excused] > most {
		o.find("%s %s: %d figures needed an excuse, and at most %d may", s.name, f.name, verdicts[excused], most)
	}
	share := covered.Seconds() / passages[len(passages)-1].In.Sub(passages[0].In).Seconds()
	if *duration >= longRun && share < leastCovered {
		o.find("%s %s: exact figures cover only %.0f%% of the time", s.name, f.name, 100*share)
	}
	fmt.Fprintf(&o.figures, "%s\t%s\t%d\t%d\t%d\t%d\t%.0f%%\t%d\t%d\t%d\n", s.name, f.name, len(records),
		verdicts[exact], verdicts[excused], verdicts[wrong], 100*share, swappedOnArrival(passages, arrivals),
		o.judgeAlarms(s, f), o.judgeSLA(s, f, proven))
}

// judgeCoverage demands true figures for all of each calm, and FPM's counts for all of each long outage.
// It returns how many gaps it excused.
func (o *outcome) judgeCoverage(s *site, f flow, proven []report.Interval) (excuses int) {
	var measured []spell
	for _, i := range proven {
		measured = append(measured, spellOf(i))
	}
	for _, calm := range o.calms {
		gap := calm.outside(measured)
		switch {
		case gap <= longestGap:
		case f.method != report.FPM && calm.outside(slices.Concat(measured, linkStalls(s.record.of(f), calm))) <= longestGap:
			excuses++
		default:
			o.find("%s %s: no figure covers %v of the calm from %v", s.name, f.name, gap, calm)
		}
	}
	for _, end := range s.mended {
		lastMinute := spell{end.Add(-time.Minute), end}
		if f.method == report.FPM && lastMinute.outside(measured) > 0 {
			o.find("%s %s: no figure covers the outage from %v", s.name, f.name, lastMinute)
		}
	}
	return excuses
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
		if (*duration >= settledRun || !r.settlesSlowly) && late > early+d.slack(r) {
			o.find("%s %s: %s rose from %.0f to %.0f", d.site.name, d.role, r.name, early, late)
		}
	}
	fmt.Fprintln(&o.usage)
}

func (o *outcome) text() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%v with seed %d; at each site:", *duration, *seed)
	for _, f := range faults() {
		fmt.Fprintf(&text, " %s %d", f.name, len(o.episodes[f.name]))
	}
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\n\nsite\tflow\trecords\texact\texcused\twrong\ttime covered\tFMs swapped on arrival\talarms raised\twhole SLA reports\n%s\nsite\tlong-lived", &o.figures)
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
