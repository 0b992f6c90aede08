package cli

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/results/sla"
)

func TestAFailedCheckPrintsOneLineInEitherFormat(t *testing.T) {
	for args, want := range map[string]struct {
		state   string
		status  int
		message string
	}{
		"":                           {"UNKNOWN", 3, "no HOST"},
		"::1 --no|pe":                {"UNKNOWN", 3, "not defined"},
		"::1 -w loss=1":              {"UNKNOWN", 3, "percentage"},
		"::1 -w rtt=2s -c rtt=1s":    {"UNKNOWN", 3, "swap"},
		"::1 -t 0":                   {"UNKNOWN", 3, "must end"},
		"::1 --quiet":                {"UNKNOWN", 3, "CAP_NET_ADMIN"},
		"::1 --name --json":          {"UNKNOWN", 3, "CAP_NET_ADMIN"},
		"::1 --key-file absent.keys": {"UNKNOWN", 3, "absent.keys"},
		"nowhere":                    {"CRITICAL", 2, "cannot resolve"},
	} {
		s := newSandbox()
		status := s.run("initiator check " + args)
		line := s.out.String()
		if status != want.status || !strings.HasPrefix(line, "FPM "+want.state+": ") || !strings.Contains(line, want.message) ||
			strings.Count(line, "\n") != 1 || strings.Count(line, "|") != 1 || s.log.String() != "" {
			t.Errorf("%s: status %d, stdout %q, stderr %q", args, status, line, &s.log)
		}

		s = newSandbox()
		status = s.run("initiator check " + args + " --json")
		var record struct{ State, Message string }
		err := json.Unmarshal([]byte(s.out.String()), &record)
		if err != nil || status != want.status || record.State != want.state || !strings.Contains(record.Message, want.message) {
			t.Errorf("%s --json: status %d, stdout %q: %v", args, status, &s.out, err)
		}
	}
}

func TestOnlyAnUnreachableResponderIsCritical(t *testing.T) {
	for err, want := range map[error]sla.State{
		fpm.ErrNoResponder: sla.StateCritical,
		fpm.ErrUnsupported: sla.StateUnknown,
		fmt.Errorf("%w; %w", fpm.ErrNoResponder, fpm.ErrRefused): sla.StateUnknown,
	} {
		if got := problemOf(err).State; got != want {
			t.Errorf("%v: got %s, want %s", err, got, want)
		}
	}
}

func TestHelpIsNotAPassedCheck(t *testing.T) {
	s := newSandbox()
	if status := s.run("initiator check --help"); status != 3 || !strings.Contains(s.out.String(), "--warning LIMITS") {
		t.Errorf("status %d, stdout %q", status, &s.out)
	}
}

func TestRateFlagsMustAgree(t *testing.T) {
	wantFailure(t, "initiator run ::1 --max-rate 1M", 2, "--min-rate")
	wantFailure(t, "initiator run ::1 --shaper lo", 2, "--min-rate")
	wantFailure(t, "initiator run ::1 --min-rate 1M --max-rate 2M --shaper lo --direction reverse", 2, "forward")
}
