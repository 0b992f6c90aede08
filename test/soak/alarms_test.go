package soak

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const (
	// levels are every flow's. The link always loses more than the first, and reaches the second only when it is dark.
	levels = "warning = 'loss=1%'\ncritical = 'loss=40%'\n"

	// These are from the rules in docs/sla.md.
	leastLostToAlarm = 16
	restartGrace     = 10 * time.Second
	restartsInALoop  = 5

	// lostToBeSure is how many lost packets must have raised the warning.
	lostToBeSure = 3 * leastLostToAlarm
	// alarmDelay is the longest that an alarm may come after the loss that raised it.
	alarmDelay = 20 * time.Second
)

// alarm is a record of the daemons' output.
type alarm struct {
	Type, Flow, Metric, Severity, State, Reason string
	Time                                        time.Time
	Threshold                                   float64
}

func (a alarm) raises(metric string) bool { return a.Metric == metric && a.State == "raised" }

func (s *site) alarmsOf(f flow, life *labtest.Process) (alarms []alarm) {
	for line := range strings.Lines(life.Stdout()) {
		var a alarm
		if json.Unmarshal([]byte(line), &a) == nil && a.Type == "alarm" && a.Flow == f.name {
			alarms = append(alarms, a)
		}
	}
	return alarms
}

// judgeAlarms demands a cause for every alarm, and an alarm for every cause. It returns how many were raised.
func (o *outcome) judgeAlarms(s *site, f flow) (raised int) {
	packets := packetsOf(s.record.of(f))
	var all []alarm
	for _, life := range s.reporter(f).lives {
		alarms, records := s.alarmsOf(f, life), recordsOf(f, life)
		for _, a := range alarms {
			if complaint := o.doubt(a, packets, records); complaint != "" {
				o.find("%s %s: the %s %s alarm was %s at %s (%s), but %s",
					s.name, f.name, a.Severity, a.Metric, a.State, a.Time.Format(time.StampMicro), a.Reason, complaint)
			}
			if a.State == "raised" {
				raised++
			}
		}
		lost := o.lostSinceReload(records)
		if lost >= lostToBeSure && !slices.ContainsFunc(alarms, func(a alarm) bool { return a.raises("loss") }) {
			o.find("%s %s: %d packets were lost, and no alarm was raised", s.name, f.name, lost)
		}
		all = append(all, alarms...)
	}
	for _, outage := range o.episodes[longOutages] {
		if !standsAt(all, "unmeasured", outage.to.Add(-restartGrace)) {
			o.find("%s %s: no alarm stood late in the outage from %s", s.name, f.name, outage.from.Format(time.StampMicro))
		}
	}
	return raised
}

// doubt says why a change of an alarm should not have come, or nothing if it should.
func (o *outcome) doubt(a alarm, packets []passage, records []report.Interval) string {
	switch {
	case a.raises("loss"):
		if !lostMoreThan(a.Threshold, packets, a.Time) {
			return "the link had lost no such share"
		}
	case a.raises("unmeasured"):
		if !longGapBefore(a.Time, records) && restartsBefore(a.Time, records) < restartsInALoop {
			return "the gap was short, and the restarts few"
		}
	case a.State == "raised":
		return "no such alarm was asked for"
	case a.Metric == "loss" && a.Severity == "warning":
		around := spell{a.Time, a.Time}.widened(alarmDelay)
		if !strings.Contains(a.Reason, "has ended") || !o.near(reloads, around) && !o.near(restarts, around) {
			return "the link never stopped losing"
		}
	}
	return ""
}

// lostMoreThan reports whether some stretch of the flow that ended shortly before a time lost a share, and enough packets to tell.
func lostMoreThan(share float64, packets []passage, by time.Time) bool {
	for end, last := range packets {
		if last.In.After(by.Add(period)) || by.Sub(last.In) > alarmDelay {
			continue
		}
		var lost int
		for start, p := range slices.Backward(packets[:end+1]) {
			if !p.delivered() {
				lost++
			}
			if lost >= leastLostToAlarm && float64(lost) > share*float64(end+1-start) {
				return true
			}
		}
	}
	return false
}

func longGapBefore(at time.Time, records []report.Interval) bool {
	return !slices.ContainsFunc(records, func(i report.Interval) bool {
		return counted(i) && i.Time.Before(at) && at.Sub(i.Time) < restartGrace
	})
}

func restartsBefore(at time.Time, records []report.Interval) (n int) {
	for _, i := range records {
		if i.Status == report.Restarted && !i.Time.After(at) {
			n++
		}
	}
	return n
}

// lostSinceReload leaves out the last few records, which the alarms may not have judged yet.
func (o *outcome) lostSinceReload(records []report.Interval) (lost int64) {
	const unjudged = 4
	judged := records[:max(len(records)-unjudged, 0)]
	for _, i := range slices.Backward(judged) {
		if o.near(reloads, spell{i.Time, judged[len(judged)-1].Time}) {
			break
		}
		if i.LossRatio.Value < 1.0/2 { // one burst need raise nothing
			lost += i.LostPackets.Value
		}
	}
	return lost
}

func standsAt(alarms []alarm, metric string, at time.Time) (stands bool) {
	for _, a := range alarms {
		if a.Metric == metric && a.Time.Before(at) {
			stands = a.State == "raised"
		}
	}
	return stands
}
