package compat

import (
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

var record = flag.Bool("record", false, "write down what each release offers, in testdata")

// recordingTime is how long a release is watched for the figures that come only now and then.
const recordingTime = 30 * time.Second

// offer is a set of names that users may rely on. Each is a line whose first word is its kind.
type offer map[string]bool

func (o offer) add(words ...string) { o[strings.Join(words, " ")] = true }

// lacking returns the lines of some kinds that o does not have.
func (o offer) lacking(released offer, kinds ...string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(released)), func(line string) bool {
		return o[line] || !slices.Contains(kinds, strings.Fields(line)[0])
	})
}

// What a release offered is committed, so this test needs no history.
func TestNothingReleasedIsGone(t *testing.T) {
	forReleases(t, func(t *testing.T, release version) {
		path := filepath.Join("testdata", release.String()+".txt")
		if *record {
			recordOffer(t, release, path)
		}
		text, err := os.ReadFile(path)
		labtest.Check(t, err)
		released, got := offer{}, offer{}
		for line := range strings.Lines(string(text)) {
			released.add(strings.Fields(line)...)
		}
		wantAll := func(t *testing.T, kinds ...string) {
			if gone := got.lacking(released, kinds...); len(gone) > 0 {
				t.Errorf("release %v had these:\n%s", release, strings.Join(gone, "\n"))
			}
		}
		t.Run("flags, keys and fields", func(t *testing.T) {
			got.addFlags(t, today)
			got.addAcceptedKeys(t, offer{}.lacking(released, "key"))
			got.addFields(t, today)
			wantAll(t, "flag", "key", "field")
		})
		t.Run("output", func(t *testing.T) {
			deadline := time.Now().Add(labtest.Patience)
			got.addOutput(t, today, func() bool {
				return len(got.lacking(released, "route", "json", "csv", "metric")) == 0 || time.Now().After(deadline)
			})
			wantAll(t, "route", "json", "csv", "metric", "line")
		})
	})
}

func recordOffer(t *testing.T, release version, path string) {
	o := offer{}
	o.addFlags(t, release)
	o.addReferenceKeys(t, release)
	o.addFields(t, release)
	end := time.Now().Add(recordingTime)
	o.addOutput(t, release, func() bool { return time.Now().After(end) })
	lines := append([]string{"# Written by scripts/compat record. Do not edit."}, slices.Sorted(maps.Keys(o))...)
	labtest.Check(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644))
}

var (
	// flagLine is the part of a line of help before its description.
	flagLine = regexp.MustCompile(`(?m)^   (-\S+(?: \S+)*)  `)
	flagName = regexp.MustCompile(`(?:^|, )(-[\w-]+)`)
)

func (o offer) addFlags(t *testing.T, v version) {
	for _, command := range []string{"fpm-initiator", "fpm-initiator run", "fpm-initiator check", "fpm-initiator serve", "fpm-responder", "fpm-mcp"} {
		words := strings.Fields(command + " --help")
		help, _ := exec.Command(v.binary(t, words[0]), words[1:]...).Output() // a monitoring plugin's help has status 3
		for _, line := range flagLine.FindAllStringSubmatch(string(help), -1) {
			for _, name := range flagName.FindAllStringSubmatch(line[1], -1) {
				o.add("flag", command, name[1])
			}
		}
	}
}

// topLevel stands for the section of the keys above the first.
const topLevel = "-"

var example = regexp.MustCompile(`(?m)^#(\[.*\]|\w+ = .*)$`)

// addReferenceKeys adds each key of reference.toml, with its section and example value.
func (o offer) addReferenceKeys(t *testing.T, v version) {
	text, err := os.ReadFile(filepath.Join(v.source(t), "scripts/packaging/reference.toml"))
	labtest.Check(t, err)
	section := topLevel
	for _, line := range example.FindAllStringSubmatch(string(text), -1) {
		if line[1][0] == '[' {
			section = line[1]
		} else {
			o.add("key", section, line[1])
		}
	}
}

// addAcceptedKeys adds those of the keys that today's daemon knows. Each is tried alone,
// so the daemon may well complain that another is missing.
func (o offer) addAcceptedKeys(t *testing.T, keys []string) {
	known := func(section, setting string) bool {
		config := save(t, strings.TrimPrefix(section, topLevel)+"\n"+setting+"\n")
		complaint, _ := exec.Command(today.binary(t, "fpm-initiator"), "serve", "--check-config", "--config", config).CombinedOutput()
		return !strings.Contains(string(complaint), "unknown key") && !strings.Contains(string(complaint), "unknown section")
	}
	sections := map[string]bool{}
	for _, line := range keys {
		words := strings.SplitN(line, " ", 3)
		o[line], sections[words[1]] = known(words[1], words[2]), true
	}
	for section := range sections {
		if known(section, "no_such_key = 1") {
			t.Errorf("this test cannot tell an unknown key in %s", section)
		}
	}
}

// addFields adds the JSON name of each field in package report, some of which no run
// here prints. apidiff does not look at tags.
func (o offer) addFields(t *testing.T, v version) {
	paths, err := filepath.Glob(filepath.Join(v.source(t), "report", "*.go"))
	labtest.Check(t, err)
	for _, path := range slices.DeleteFunc(paths, func(path string) bool { return strings.HasSuffix(path, "_test.go") }) {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		labtest.Check(t, err)
		var owner *ast.Ident
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.TypeSpec:
				owner = node.Name
			case *ast.Field:
				if node.Tag != nil && len(node.Names) > 0 && owner != nil && owner.IsExported() {
					name, _, _ := strings.Cut(reflect.StructTag(strings.Trim(node.Tag.Value, "`")).Get("json"), ",")
					o.add("field", owner.Name+"."+node.Names[0].Name, name)
				}
			}
		}
	}
}

// routes are those of docs/api.md and docs/monitoring.md.
var routes = []string{
	"/", "/healthz", "/metrics", "/api/v1/flows", "/api/v1/overview", "/api/v1/alarms", "/api/v1/sessions", "/api/v1/agents",
	"/api/v1/history", "/api/v1/report", "/api/v1/alarms?from=2020-01-01T00:00:00Z",
	"/api/v1/intervals?flow=active", "/api/v1/intervals?flow=marked", "/api/v1/intervals?flow=labelled",
	"/api/v1/series?flow=active", "/api/v1/series?flow=marked",
	"/api/v1/intervals?flow=active&format=csv", "/api/v1/alarms?format=csv", "/api/v1/report?format=csv",
}

// addOutput watches a site and a cluster until it has seen enough, and then stops the site for its summaries.
func (o offer) addOutput(t *testing.T, v version, enough func() bool) {
	s := newSite(t, v)
	cluster := startCluster(t, v)
	for ; !enough(); time.Sleep(400 * time.Millisecond) {
		for _, route := range routes {
			o.addAnswer(t, route, get(t, s.A, route))
		}
		o.addAnswer(t, "/api/v1/sessions", get(t, s.B, "/api/v1/sessions"))
		o.addMetrics(t, get(t, s.B, "/metrics"))
		o.addMetrics(t, get(t, cluster, "/metrics"))
	}
	s.near.Stop()
	for line := range strings.Lines(s.near.Stdout()) {
		fields := decode(t, line).(map[string]any)
		// A summary counts intervals by status, and which statuses came is chance.
		if fields["type"] == "summary" {
			fields["intervals"] = nil
		}
		// Which intervals were printed is chance, and the route to them shows the same fields.
		if kind := fields["type"].(string); kind != "interval" {
			o.addJSON("line "+kind+" ", fields)
		}
	}
}

// startCluster runs a cluster of one on a host of its own. Its clock goes by NTP, which has metrics too.
func startCluster(t *testing.T, v version) *lab.Host {
	h := labtest.Host(t)
	labtest.ServeTime(t, h)
	labtest.Start(t, h, labtest.Tool(t, "nats-server"), "-js", "-sd", t.TempDir(), "-a", "127.0.0.1").WaitLog("Server is ready")
	config := save(t, collector+"[cluster]\nnats = ['nats://127.0.0.1:4222']\n")
	v.start(t, h, "fpm-mcp --json --ntp 127.0.0.1 --http "+daemonHTTP+" --config "+config).WaitLog(`"ready"`)
	return h
}

func (o offer) addAnswer(t *testing.T, route, body string) {
	o.add("route", route)
	path, _, _ := strings.Cut(route, "?")
	switch {
	case path == "/metrics":
		o.addMetrics(t, body)
	case strings.HasSuffix(route, "format=csv"):
		// A spreadsheet knows a column by its place too.
		header, _, _ := strings.Cut(body, "\n")
		for n, column := range strings.Split(header, ",") {
			o.add("csv", path, fmt.Sprintf("%02d", n+1), column)
		}
	case strings.HasPrefix(path, "/api/"):
		o.addJSON("json "+path+" ", decode(t, body))
	}
}

// addJSON adds the path of every field in a value.
func (o offer) addJSON(path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			o.add(path + "." + name)
			o.addJSON(path+"."+name, field)
		}
	case []any:
		for _, item := range value {
			o.addJSON(path+"[]", item)
		}
	}
}

// addMetrics adds each of flowpm's own metrics, with its type and the names of its labels.
func (o offer) addMetrics(t *testing.T, text string) {
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(text))
	labtest.Check(t, err)
	for name, family := range families {
		if !strings.HasPrefix(name, "flowpm_") {
			continue
		}
		for _, metric := range family.GetMetric() {
			words := []string{"metric", name, strings.ToLower(family.GetType().String())}
			for _, label := range metric.GetLabel() {
				words = append(words, label.GetName())
			}
			o.add(words...)
		}
	}
}
