package layout

import (
	"io/fs"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/flowpm/flowpm/"

// group is a set of packages, with the other groups that they may import. A package is in
// the group that lists it, or else the one that lists its nearest parent directory.
type group struct{ name, packages, mayImport string }

// groups go from the first stage to the last, and each imports only groups above it. The
// tests of a package may import anything.
var groups = []group{
	{"base", "clock counters report wire internal/codec internal/mmsg internal/netattr internal/setting internal/throttle", ""},

	// Counting, exchanging and comparing. A method imports no data plane.
	{"topology", "internal/count", "base"},
	{"exchange", "internal/exchange", "base"},
	{"rules", "internal/compare", "base"},
	{"agent", "mark", "base exchange rules"},
	{"correlator", "internal/compare/correlate", "base exchange rules agent"},
	{"methods", "fpm mark/mcp mark/sfl", "base topology exchange rules agent correlator"},

	// A data plane implements the interfaces that the methods declare. Only "kernel" links one.
	{"planes", "nft bpf", "base topology agent methods"},
	{"chooser", "internal/count/dataplane", "base topology agent methods"},
	{"kernel", "internal/count/dataplane/kernel", "base topology planes chooser"},

	// The configuration is a leaf. It has the methods' own settings and thresholds, and runs nothing.
	{"thresholds", "internal/results/sla", "base"},
	{"config", "internal/program/config internal/program/textfile", "base agent methods thresholds"},
	{"cluster", "internal/compare/cluster", "base exchange rules agent correlator methods config"},

	// What follows a result is the same for every method. The shaper follows FPM's rate adviser.
	{"results", "internal/results", "base thresholds"},
	{"shaper", "internal/results/shaper", "base methods"},
	{"http", "internal/http", "base agent methods thresholds results"},

	{"supervise", "internal/program/ending internal/program/supervise", ""},
	{"host", "internal/program/host internal/program/resolve internal/program/secrets", "base methods config supervise"},
	{"daemon", "internal/program/daemon", "base topology agent methods chooser thresholds config results shaper http supervise host"},
	{"cli", "internal/program/cli", "base topology supervise methods chooser thresholds config results shaper host daemon"},
	{"commands", "cmd", "kernel cluster cli"},

	// No product imports the scaffolding, as it comes last.
	{"scaffolding", "internal/testing test tools cmd/fpm-lab", anything},
}

const anything = "*"

// heavy names the libraries that only some groups may link, directly or not. So an
// embedder of a public package gets none.
var heavy = map[string]string{
	"github.com/nats-io/":    "cluster commands",
	"github.com/prometheus/": "cluster http daemon cli commands",
	"github.com/urfave/":     "cli commands",
	"sqlite":                 "results daemon cli commands",
}

func lists(words, word string) bool { return slices.Contains(strings.Fields(words), word) }

// groupOf returns -1 for a package that is in no group.
func groupOf(pkg string) int {
	for dir := pkg; dir != "."; dir = filepath.Dir(dir) {
		if i := slices.IndexFunc(groups, func(g group) bool { return lists(g.packages, dir) }); i >= 0 {
			return i
		}
	}
	return -1
}

// listed gives one of go list's fields for each package of the module.
func listed(t *testing.T, field string) map[string][]string {
	t.Helper()
	// The cache of test results knows nothing of what go list reads, so the test looks at the files too.
	err := filepath.WalkDir("../..", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != "../.." && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	out, err := exec.Command("go", "list", "-e", "-f", `{{.ImportPath}} {{join .`+field+` " "}}`, module+"...").Output()
	if err != nil || !strings.Contains(string(out), module+"fpm ") {
		t.Fatalf("go list: %v\n%s", err, out)
	}
	packages := map[string][]string{}
	for line := range strings.Lines(string(out)) {
		words := strings.Fields(line)
		packages[strings.TrimPrefix(words[0], module)] = words[1:]
	}
	return packages
}

func TestEachGroupImportsOnlyEarlierOnes(t *testing.T) {
	for i, g := range groups {
		for name := range strings.FieldsSeq(g.mayImport) {
			if name != anything && !slices.ContainsFunc(groups[:i], func(earlier group) bool { return earlier.name == name }) {
				t.Errorf("%s may import %s, which is not a group above it", g.name, name)
			}
		}
	}
}

func TestEachPackageImportsOnlyWhatItsGroupMay(t *testing.T) {
	for pkg, imports := range listed(t, "Imports") {
		from := groupOf(pkg)
		if from < 0 {
			t.Errorf("%s is in no group: add it to one", pkg)
			continue
		}
		for _, path := range imports {
			imported, ours := strings.CutPrefix(path, module)
			to, allowed := groupOf(imported), groups[from].mayImport
			if ours && to >= 0 && to != from && allowed != anything && !lists(allowed, groups[to].name) {
				t.Errorf("%s imports %s, but the group %s may not import %s", pkg, imported, groups[from].name, groups[to].name)
			}
		}
	}
}

func TestHeavyLibrariesStayWhereTheyAreNeeded(t *testing.T) {
	for pkg, dependencies := range listed(t, "Deps") {
		i := groupOf(pkg)
		if i < 0 || groups[i].mayImport == anything {
			continue
		}
		for library, users := range heavy {
			links := slices.ContainsFunc(dependencies, func(path string) bool { return strings.Contains(path, library) })
			if links && !lists(users, groups[i].name) {
				t.Errorf("%s links %s, which only these groups may: %s", pkg, library, users)
			}
		}
	}
}
