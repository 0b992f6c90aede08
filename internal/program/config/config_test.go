package config

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/textfile"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/texttest"
	"github.com/flowpm/flowpm/report"
)

const sample = `clock = "trusted"
http = 9642
[responder]
max_sessions = 1000
[[responder.allow]]
sources = ["192.0.2.0/24", "2001:db8::1"]
[[flow]] # one
name = "Zürich"
responder = "far.example.net:99"
proto = "udp"
dscp = "ef"
interval = "100ms"
warning = "loss=1%,rtt=40ms"
[[flow]]
responder = "198.51.100.1"
dport = 9000
`

func check(text string) (*File, error) {
	f, err := parse([]byte(text), "")
	if err != nil {
		return nil, textfile.InFile("f", err)
	}
	return f, f.Validate("f")
}

func mustCheck(t *testing.T, text string) *File {
	t.Helper()
	f, err := check(text)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestTheSampleMeansWhatItSays(t *testing.T) {
	f := mustCheck(t, sample)
	want := fpm.Measurement{
		Name: "Zürich", Flow: counters.Flow{Proto: 17, DSCP: 46, ByDSCP: true}, Direction: report.Forward,
		Schedule: fpm.Schedule{Interval: 100 * time.Millisecond}, Timeout: 5 * time.Second,
	}
	first := f.Flows[0]
	if first.Template != want || first.Responder != (Endpoint{"far.example.net", 99}) || first.Alarms.Warning.Limit(sla.Loss) != report.Some(0.01) {
		t.Errorf("the first flow is %+v", first)
	}
	if second := f.Flows[1]; second.Name() != "udp > 198.51.100.1:9000" || second.Responder.Port != 8642 {
		t.Errorf("the second flow is %+v", second)
	}
	allow := []fpm.Allowance{{Sources: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::1/128")}}}
	if !f.TrustsClock() || f.HTTP != "127.0.0.1:9642" || !reflect.DeepEqual(f.Responder.Policy, fpm.Policy{MaxSessions: 1000, Allow: allow}) {
		t.Errorf("the file is %+v", f)
	}
}

func TestEveryWayOfWritingGivesTheSameResult(t *testing.T) {
	forms := texttest.SavedAs(sample)
	for _, change := range [][2]string{
		{`"ef"`, `"EF"`}, {`"ef"`, `46`}, {`"ef"`, `" 46 "`}, {`"ef"`, `0x2e`}, {`"udp"`, `"UDP"`}, {`"udp"`, `17`},
		{`9000`, `"9000"`}, {`1000`, `1_000`}, {`9642`, `"9642"`}, {`"trusted"`, `'Trusted '`}, {`"Zürich"`, `" Zürich "`},
		{`"100ms"`, `0.1`}, {`"100ms"`, `"100 MS"`}, {`max_sessions`, `Max-Sessions`}, {`[[flow]]`, `[[ Flow ]]`},
		{`"loss=1%,rtt=40ms"`, `{loss = "1%", rtt = "40ms"}`}, {`"loss=1%,rtt=40ms"`, `["loss=1%", "rtt=40ms"]`},
	} {
		forms[change[1]] = strings.Replace(sample, change[0], change[1], 1)
	}
	want := mustCheck(t, sample)
	for name, text := range forms {
		if got, err := check(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestAFaultHasItsLineAndCure(t *testing.T) {
	const flow = "[[flow]]\nresponder = 'b'\n"
	wantFaults(t, map[string]string{
		"\nclok = 'auto'":                               `f:2: unknown key "clok": did you mean "clock"?`,
		"[[flows]]":                                     `f:1: unknown section "flows": did you mean "flow"?`,
		"listen = 1":                                    `f:1: .*under \[responder\]`,
		"responder = 'b'":                               `f:1: responder is a section here`,
		"clock = 'trusted'\nntp = 'b'":                  `f:2: .*exclude`,
		"json = 'maybe'":                                `f:1: .*true or false`,
		"http = 'b'":                                    `f:1: invalid http`,
		"# \n# caf\xe9":                                 `f:2: .*save the file as UTF-8`,
		"\n\nclock = trusted\n\n":                       `f:3: not valid TOML .* in quotes`,
		"\nclock = “auto”":                              `f:2: .*straight quotes`,
		"\nclock =\u00a0'auto'":                         `f:2: .*no-break`,
		"\nclock = 'auto\njson = true":                  `f:2: not valid TOML`,
		"\n[[flow]":                                     `f:2: not valid TOML`,
		"\n[[flow]]\nname = 'a'":                        `f:2: .*no responder`,
		flow + "intreval = 1":                           `f:3: .*did you mean "interval"`,
		flow + "protocol = 1":                           `f:3: .*did you mean "proto"`,
		flow + "clock = 'auto'":                         `f:3: .*above the first section`,
		flow + "responder = 'c'":                        `f:3: .*already set on line 2`,
		flow + "dscp = 64":                              `f:3: .*0 to 63`,
		flow + "dport = -1":                             `f:3: .*1 to 65535`,
		flow + "dport = [1, 0]":                         `f:3: invalid dport "1,0": use a port`,
		flow + "dport = 9\ndscp = 8\nmatch_dscp = 'ef'": `f:4: .*leave dscp out`,
		flow + "proto = [1, 2]":                         `f:3: .*one value`,
		flow + "interval = '2h'":                        `f:3: .*at most 1h`,
		flow + `name = "a\nb"`:                          `f:3: .*control characters`,
		flow + "warning = 'los=1%'":                     `f:3: invalid warning`,
		flow + "warning_clear = 'rtt=1ms'":              `f:3: flow `,
		flow + "shaper = 'eth0'":                        `f:3: flow `,
		flow + "proto = 1\ndport = 1":                   `f:1: .*no ports`,
		flow + "family = 6\nsrc='1.1.1.1'":              `f:1: .*mix IPv4 and IPv6`,

		flow + "name = 'a'\n" + flow + "name = 'a '":                           `f:6: the flow on line 1 is also named "a"`,
		"family = 4\n[responder]\nlisten = '::1'":                              `f:3: .*family`,
		"[responder]\nallow = []":                                              `f:2: an empty allow list`,
		"[[responder.allow]]\nprefixes = '::/0'":                               `f:1: .*no sources`,
		"[[responder.allow]]\nsources = [\n'::/0',\n'192.0.2.1/24']":           `f:4: .*write 192.0.2.0/24`,
		"a = " + strings.Repeat("[", 100) + strings.Repeat("]", 100):           `f:1: .*nested`,
		"a = " + strings.Repeat("[", 1<<20):                                    `f:1: `,
		"interface = '" + strings.Repeat("x", maxValueLength+1) + "'":          `f:1: .*limit of 4096`,
		flow + "direction='reverse'\nmin_rate='1M'\nmax_rate='2M'\nshaper='a'": `f:4: .*reverse`,
	})
}

// wantFaults takes a pattern for the start of each file's error.
func wantFaults(t *testing.T, faults map[string]string) {
	t.Helper()
	for text, want := range faults {
		if _, err := check(text); err == nil || !regexp.MustCompile("^"+want).MatchString(err.Error()) {
			t.Errorf("%.80q: got %v, want %s", text, err, want)
		}
	}
}

func TestFilesThatCannotBeRead(t *testing.T) {
	for path, want := range map[string]string{
		texttest.Write(t, strings.Repeat("#", maxFileKiB<<10+1), 0o600): "limit of 16384 KiB",
		t.TempDir(): "is a directory", filepath.Join(t.TempDir(), "none"): "no such file",
	} {
		if _, err := Load(path); err == nil || !strings.HasPrefix(err.Error(), path+": ") || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheReferenceLoadsAndShowsEveryKey(t *testing.T) {
	const path = "../../../scripts/packaging/reference.toml"
	if f, err := Load(path); err != nil || !reflect.DeepEqual(f, new(File)) {
		t.Fatalf("as shipped it gives %+v, %v; want the defaults", f, err)
	}
	raw, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	text := regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(string(raw), "$1")
	copied := texttest.Write(t, text, 0o600)
	f, err := Load(copied)
	if err != nil {
		t.Fatal(err)
	}
	if err := f.Validate(copied); err != nil || f.KeyFile != filepath.Join(filepath.Dir(copied), "keys") {
		t.Errorf("uncommented it gives %v, and the key file %s", err, f.KeyFile)
	}
	for _, known := range []fields{f.fields(), f.Responder.fields(), f.Flows[0].fields(NewSelector()), f.Agent.fields(), f.MCP.fields(), f.Cluster.fields(), new(markSection).fields(NewSelector()), new(mcpFlow).fields(), new(sflSection).fields()} {
		for key := range known {
			if !regexp.MustCompile(`(?m)^(` + key + ` =|\[.*` + key + `\])`).MatchString(text) {
				t.Errorf("it lacks %s", key)
			}
		}
	}
}

func FuzzConfig(f *testing.F) {
	for _, text := range texttest.SavedAs(sample) {
		f.Add(text)
	}
	f.Add(markingSample)
	f.Add(sflSample + sflWith("backhaul", "b", "ingress", "egress"))
	f.Fuzz(func(t *testing.T, text string) {
		_, err := check(text)
		if fault, ok := errors.AsType[*textfile.Error](err); err != nil && (!ok || fault.Line < 1 || fault.Line > len(text)) {
			t.Errorf("the error has no line: %v", err)
		}
	})
}
