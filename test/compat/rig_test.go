package compat

import (
	"context"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	_ "github.com/flowpm/flowpm/internal/count/dataplane/kernel" // likewise
	_ "github.com/flowpm/flowpm/internal/program/cli"            // so that a change to the product voids cached results
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const appPort = 9000

// lossy drops packets out of step with the flows' rates.
var lossy = lab.Faults{DropEvery: 23}

// version is a released commit, or today.
type version string

// today is this tree.
const today version = "today"

func (v version) String() string { return string(v[:min(len(v), 7)]) }

func forReleases(t *testing.T, test func(*testing.T, version)) {
	t.Parallel()
	list, err := os.ReadFile("releases")
	labtest.Check(t, err)
	for line := range strings.Lines(string(list)) {
		if release := version(strings.TrimSpace(line)); release != "" && release[0] != '#' {
			t.Run(release.String(), func(t *testing.T) {
				t.Parallel()
				test(t, release)
			})
		}
	}
}

// forMixes runs a test with each release at the near end and today at the far one, and the other way round.
func forMixes(t *testing.T, test func(t *testing.T, near, far version)) {
	forReleases(t, func(t *testing.T, release version) {
		release.need(t)
		for _, mix := range [][2]version{{release, today}, {today, release}} {
			t.Run(mix[0].String()+"-to-"+mix[1].String(), func(t *testing.T) {
				t.Parallel()
				test(t, mix[0], mix[1])
			})
		}
	})
}

// need returns the directory in which a release was built, or skips the test. A checkout
// with no history cannot have one, so that skip is allowed even under FLOWPM_NO_SKIP.
func (v version) need(t *testing.T) string {
	t.Helper()
	all := os.Getenv("FLOWPM_RELEASES")
	if all == "" {
		labtest.Skip(t, "needs the released programs: scripts/compat builds them")
	}
	dir := filepath.Join(all, string(v))
	if _, err := os.Stat(dir); err != nil {
		labtest.NotChecked(t, "the programs of release %v, which this checkout's history lacks", v)
	}
	return dir
}

func (v version) source(t *testing.T) string {
	if v == today {
		return "../.."
	}
	return filepath.Join(v.need(t), "src")
}

func (v version) binary(t *testing.T, name string) string {
	if v == today {
		return labtest.Binary(t, name)
	}
	return filepath.Join(v.need(t), "bin", name)
}

// start runs a command line, whose words have no spaces.
func (v version) start(t *testing.T, h *lab.Host, command string) *labtest.Process {
	t.Helper()
	words := strings.Fields(command)
	return labtest.Start(t, h, v.binary(t, words[0]), words[1:]...)
}

// daemon runs a command on a configuration with a trusted clock, and waits until it works.
func (v version) daemon(t *testing.T, h *lab.Host, command, config string) *labtest.Process {
	t.Helper()
	p := v.start(t, h, command+" --json --clock trusted --config "+save(t, config))
	p.WaitLog(`"ready"`)
	return p
}

func save(t *testing.T, text string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "file")
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// stream sends light traffic to a port until the test ends.
func stream(t *testing.T, from, to *lab.Host, family lab.Family, port uint16) {
	t.Helper()
	flow := lab.UDPFlow{To: to.AddrPort(family, port), Packets: math.MaxInt16, Rate: 100}
	_, err := to.SinkUDP(flow.To)
	labtest.Check(t, err)
	labtest.KeepSending(t, func(ctx context.Context) error {
		_, err := from.SendUDP(ctx, flow)
		return err
	})
}
