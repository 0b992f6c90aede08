package sla

import (
	"encoding/json"
	"time"

	"github.com/flowpm/flowpm/report"
)

// Severity says which of a metric's two levels an alarm belongs to.
type Severity string

// The two are raised and cleared independently.
const (
	Warning  Severity = "warning"
	Critical Severity = "critical"
)

var severities = [...]Severity{Warning, Critical}

// Change is what happened to an alarm.
type Change string

// The two changes.
const (
	Raised  Change = "raised"
	Cleared Change = "cleared"
)

// Alarm records one change. Method, Flow, Direction, Metric and Severity
// together identify the alarm.
type Alarm struct {
	Method    report.Method    `json:"method"`
	Flow      string           `json:"flow"`
	Direction report.Direction `json:"direction"`
	// Time is that of the interval that brought the change.
	Time     time.Time `json:"time"`
	Metric   Metric    `json:"metric"`
	Severity Severity  `json:"severity"`
	State    Change    `json:"state"`
	// Value and Threshold are a ratio or seconds, and unknown for Unmeasured.
	Value     report.Optional[float64] `json:"value"`
	Threshold report.Optional[float64] `json:"threshold"`
	Reason    string                   `json:"reason"`
}

// MarshalJSON adds "type": "alarm" to the record's fields.
func (a Alarm) MarshalJSON() ([]byte, error) {
	type fields Alarm
	return json.Marshal(struct {
		Type string `json:"type"`
		fields
	}{"alarm", fields(a)})
}
