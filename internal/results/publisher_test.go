package results

import (
	"log/slog"
	"testing"

	"github.com/flowpm/flowpm/internal/results/sla"
)

func TestAnAlarmIsLoggedAtTheLevelOfItsSeverity(t *testing.T) {
	for alarm, want := range map[sla.Alarm]slog.Level{
		{State: sla.Raised, Severity: sla.Critical}:  slog.LevelError,
		{State: sla.Raised, Severity: sla.Warning}:   slog.LevelWarn,
		{State: sla.Cleared, Severity: sla.Critical}: slog.LevelInfo,
	} {
		if got := logLevel(alarm); got != want {
			t.Errorf("%s %s: got %s, want %s", alarm.Severity, alarm.State, got, want)
		}
	}
}
