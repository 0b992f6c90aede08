package config

import (
	"math"

	"github.com/flowpm/flowpm/internal/results/sla"
)

// alarmFields are the keys of any section whose results raise alarms.
func alarmFields(p *sla.Policy) fields {
	return fields{
		"warning":        thresholds(&p.Warning),
		"critical":       thresholds(&p.Critical),
		"warning_clear":  thresholds(&p.WarningClear),
		"critical_clear": thresholds(&p.CriticalClear),
		"raise_after":    one(SetNumber(&p.RaiseAfter, math.MaxInt32)),
		"clear_after":    one(SetNumber(&p.ClearAfter, math.MaxInt32)),
		"idle_warning":   one(SetDuration(&p.IdleWarning, 0)),
		"idle_critical":  one(SetDuration(&p.IdleCritical, 0)),
		"restart_grace": one(func(text string) error {
			p.Grace.Known = true
			return SetDuration(&p.Grace.Value, 0)(text)
		}),
	}
}

// thresholds reads "loss=1%,rtt=40ms", a list of such, or {loss = "1%", rtt = "40ms"}.
func thresholds(to *sla.Thresholds) field {
	set := SetParsed(to)
	return func(n *node) error {
		if n.kind != tableKind {
			return each(one(set))(n)
		}
		known := fields{}
		for _, metric := range sla.Metrics() {
			known[string(metric)] = one(func(text string) error { return set(string(metric) + "=" + text) })
		}
		return known.read(n, n.key)
	}
}

// alarmLine is where a fault in a table's alarm keys is reported.
func alarmLine(table *node) int {
	return table.lineOf("warning_clear", "critical_clear", "warning", "critical", "idle_warning", "idle_critical")
}
