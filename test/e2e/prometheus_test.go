package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prometheus/common/model"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// Each is on the loopback interface of a lab host.
const (
	daemonHTTP     = "127.0.0.1:9642"
	prometheusHTTP = "127.0.0.1:9090"
)

const scrapedFlowName = `voice "é" \ <b>`

const scrapedDaemonConfig = `
clock = "trusted"

[[flow]]
name = '%s'
responder = "%s"
proto = "udp"
dport = %d
interval = "100ms"
`

const prometheusConfig = `
global: {scrape_interval: 250ms, evaluation_interval: 250ms}
rule_files: [%q]
scrape_configs:
- job_name: flowpm
  static_configs: [{targets: [%q]}]
`

func (r *rig) daemonPage(h *lab.Host, path string) string {
	r.t.Helper()
	body, err := labtest.Get(h, "http://"+daemonHTTP+path)
	r.check(err)
	return body
}

// promQuery returns nothing while Prometheus is starting.
func (r *rig) promQuery(query string) model.Vector {
	body, err := labtest.Get(r.A, "http://"+prometheusHTTP+"/api/v1/query?query="+url.QueryEscape(query))
	if err != nil {
		return nil
	}
	var answer struct{ Data struct{ Result model.Vector } }
	r.check(json.Unmarshal([]byte(body), &answer))
	return answer.Data.Result
}

// startScrapedDaemon runs an Initiator daemon and a Prometheus on A.
func (r *rig) startScrapedDaemon() (prometheus *labtest.Process) {
	dir := r.t.TempDir()
	rules, err := filepath.Abs("../../monitoring/rules.yml")
	r.check(err)
	r.check(os.WriteFile(dir+"/flowpm.toml", fmt.Appendf(nil, scrapedDaemonConfig, scrapedFlowName, r.addr(r.B), appPort), 0o600))
	r.check(os.WriteFile(dir+"/prometheus.yml", fmt.Appendf(nil, prometheusConfig, rules, daemonHTTP), 0o600))
	labtest.Initiator(r.t, r.A, "serve", "--config", dir+"/flowpm.toml", "--http", "9642")
	return labtest.Start(r.t, r.A, labtest.Tool(r.t, "prometheus"),
		"--config.file", dir+"/prometheus.yml", "--storage.tsdb.path", dir+"/data", "--web.listen-address", prometheusHTTP)
}

func TestPrometheusReturnsTheTrueLoss(t *testing.T) {
	promtool := labtest.Tool(t, "promtool")
	r := newRig(t, lab.Faulty, lab.IPv4, "--clock", "trusted", "--http", "9642")
	r.Link.Forward.Set(lab.Faults{DropEvery: 50}, lab.Business)
	prometheus := r.startScrapedDaemon()
	await := func(query string, value float64) {
		t.Helper()
		prometheus.WaitUntil(fmt.Sprint(query, " = ", value), func() bool {
			got := r.promQuery(query)
			return len(got) == 1 && got[0].Metric["flow"] == scrapedFlowName && math.Abs(float64(got[0].Value)-value) < 1e-9
		})
	}

	await("flowpm_flow_sent_packets_total", 0)
	r.sendForward(2000)
	truth := r.forwardTruth()
	if truth.Dropped.Packets == 0 {
		t.Fatal("the link dropped nothing")
	}
	await("flowpm_flow_sent_packets_total", float64(truth.Offered.Packets))
	await("flowpm_flow_sent_packets_total - flowpm_flow_received_packets_total", float64(truth.Dropped.Packets))
	await("flowpm_flow_sent_bytes_total - flowpm_flow_received_bytes_total", float64(truth.Dropped.Bytes))
	await("flow:flowpm_loss:ratio_rate5m", float64(truth.Dropped.Packets)/float64(truth.Offered.Packets))

	labtest.WantText(t, r.daemonPage(r.A, "/api/v1/flows"), fmt.Sprintf(`"lost_packets":%d,`, truth.Dropped.Packets))
	labtest.WantText(t, r.daemonPage(r.B, "/api/v1/sessions"), `"peer":"`+r.addr(r.A), fmt.Sprintf(`"packets":%d,`, truth.Delivered.Packets))
	labtest.WantText(t, r.daemonPage(r.B, "/metrics"), "\nflowpm_responder_sessions 1\n")
	labtest.WantText(t, r.daemonPage(r.A, "/metrics"), "\nflowpm_initiator_measurements 1\n", "\nflowpm_flow_delay_seconds_count{")
	for _, h := range []*lab.Host{r.A, r.B} {
		labtest.WantText(t, r.daemonPage(h, "/healthz"), "ok")
		lint := exec.Command(promtool, "check", "metrics")
		lint.Stdin = strings.NewReader(r.daemonPage(h, "/metrics"))
		labtest.StartCmd(t, h, lint).WaitSuccess()
	}

	r.Link.Set(lab.Faults{Dark: true})
	await("flowpm_flow_up unless flowpm_flow_last_rtt_seconds", 0)
	await("flowpm_flow_sent_packets_total - flowpm_flow_received_packets_total", float64(truth.Dropped.Packets))
}
