package sla

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

const (
	// settlingRecords is how many records without counts a start or a restart may bring once
	// the peer is back: the restart itself, a block seen in part, and a new baseline.
	settlingRecords = 4
	// A peer restarts in a loop once it has done so loopRestarts times, without the flow being
	// measured for calmTime and calmRecords after any of them.
	loopRestarts          = 5
	calmTime, calmRecords = time.Minute, 10
)

// gaps tells a flow that stays unmeasured from one whose peer starts or restarts.
type gaps struct {
	// lasted is the time from the present gap's first record to its latest.
	lasted time.Duration
	// calm and calmFor are the measured time and records since the latest restart.
	calm    time.Duration
	calmFor int32
	// records counts those of the present gap, but for the settling ones.
	records            int32
	settling, restarts uint8
	// inRestart says that the latest record was Restarted, as one restart may give several.
	inRestart bool
}

// take follows a record that came elapsed after the one before, and reports whether it calls for the alarm.
func (g *gaps) take(iv *report.Interval, measured bool, elapsed time.Duration, p *Policy) (overdue bool) {
	g.followRestarts(iv.Status == report.Restarted, measured, elapsed)
	if measured {
		g.lasted, g.records, g.settling = 0, 0, 0
		return false
	}
	if g.records > 0 || g.settling > 0 {
		g.lasted += elapsed
	}
	settles := iv.Status == report.Restarted || iv.Status == report.Incomplete && !iv.Carried
	if settles && g.settling < settlingRecords && p.Grace.Value > 0 {
		g.settling++
		return g.looping()
	}
	g.records = min(g.records+1, maxHold)
	return g.looping() || int(g.records) >= p.RaiseAfter && g.lasted >= p.Grace.Value
}

func (g *gaps) followRestarts(restarted, measured bool, elapsed time.Duration) {
	switch {
	case restarted && !g.inRestart:
		g.restarts, g.calm, g.calmFor = min(g.restarts+1, loopRestarts), 0, 0
	case measured && g.restarts > 0:
		g.calm, g.calmFor = g.calm+elapsed, min(g.calmFor+1, calmRecords)
		if g.calm >= calmTime && g.calmFor == calmRecords {
			g.restarts = 0
		}
	}
	g.inRestart = restarted
}

func (g *gaps) looping() bool { return g.restarts == loopRestarts }
