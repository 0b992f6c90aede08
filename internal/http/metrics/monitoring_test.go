package metrics

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

const (
	rulesFile     = "../../../monitoring/rules.yml"
	dashboardFile = "../../../monitoring/dashboard.json"
	manualFile    = "../../../docs/monitoring.md"
)

type fullMeter struct{}

func (fullMeter) Open(counters.Point) (counters.Counter, error) { return nil, counters.ErrLimit }

func idleEnds(t *testing.T) (*fpm.Responder, *fpm.Initiator) {
	responder, err := fpm.Listen(fpm.ResponderConfig{Listen: netip.MustParseAddrPort("127.0.0.1:0"), Meter: fullMeter{}})
	labtest.Check(t, err)
	initiator, err := fpm.NewInitiator(fpm.InitiatorConfig{Meter: fullMeter{}})
	labtest.Check(t, err)
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		labtest.Check(t, responder.Serve(ended))
		labtest.Check(t, initiator.Close())
	})
	return responder, initiator
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	labtest.Check(t, err)
	return string(text)
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.Command(labtest.Tool(t, "promtool"), args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, out)
	}
}

func TestPromtoolAcceptsMetrics(t *testing.T) { promtool(t, everything(t), "check", "metrics") }

func TestPromtoolAcceptsRules(t *testing.T) {
	promtool(t, "", "check", "rules", "--lint-fatal", rulesFile)
	promtool(t, "", "test", "rules", "../../../monitoring/rules_test.yml")
}

func TestDashboardQueriesAreValid(t *testing.T) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	labtest.Check(t, json.Unmarshal([]byte(read(t, dashboardFile)), &dashboard))
	grafana := strings.NewReplacer("$__rate_interval", "1m", "$instance", ".*", "$flow", ".*")
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel%d_%d, expr: %q}\n", i, j, grafana.Replace(target.Expr))
		}
	}
	if !strings.Contains(rules, "record") || strings.Contains(rules, "$") {
		t.Fatalf("no queries, or an unknown variable:\n%s", rules)
	}
	path := t.TempDir() + "/dashboard.yml"
	labtest.Check(t, os.WriteFile(path, []byte(rules), 0o600))
	promtool(t, "", "check", "rules", path)
}

func TestOnlyExposedMetricsAreNamed(t *testing.T) {
	families := parse(t, everything(t))
	// Only a running instance has the cluster's metrics, so the tests of that look for these.
	for _, name := range []string{"connected", "gaps_total", "dropped_records_total"} {
		families["flowpm_cluster_"+name] = families["flowpm_healthy"]
	}
	metricName := regexp.MustCompile(`[^:\w]((?:flowpm|process|go)_\w+)`)
	histogramPart := regexp.MustCompile(`_(bucket|sum|count)$`)
	for _, path := range []string{rulesFile, dashboardFile, manualFile} {
		for _, match := range metricName.FindAllStringSubmatch(read(t, path), -1) {
			if name := match[1]; families[name] == nil && families[histogramPart.ReplaceAllString(name, "")].GetType().String() != "HISTOGRAM" {
				t.Errorf("%s names %s, which is not exposed", path, name)
			}
		}
	}
}

func TestManualNamesEveryMetric(t *testing.T) {
	manual := read(t, manualFile)
	for name := range parse(t, everything(t)) {
		if strings.HasPrefix(name, "flowpm_") && !strings.Contains(manual, "`"+name+"`") {
			t.Errorf("%s does not describe %s", manualFile, name)
		}
	}
}
