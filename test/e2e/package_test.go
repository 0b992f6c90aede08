package e2e

import (
	"cmp"
	"debug/elf"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const (
	checkout   = "../.."
	unitDir    = "usr/lib/systemd/system"
	serviceUID = "65534" // stands for the user that installation would create
)

// unpacked is the root of a .deb's files. The package is never installed.
type unpacked string

func TestPackage(t *testing.T) {
	t.Parallel()
	labtest.Tool(t, "nfpm")
	dpkgDeb, dist := labtest.Tool(t, "dpkg-deb"), t.TempDir()
	inCheckout(t, `VERSION=1.2.3-rc1 scripts/package -o "$1" `+runtime.GOARCH, dist)
	deb := filepath.Join(dist, "flowpm_1.2.3~rc1-1_"+runtime.GOARCH+".deb")
	root := unpacked(publicDir(t))
	onHost(t, dpkgDeb, "--raw-extract", deb, string(root))

	if rpms, _ := filepath.Glob(filepath.Join(dist, "flowpm-1.2.3~rc1-1.*.rpm")); len(rpms) != 1 {
		t.Errorf("the .rpm files are %v, want one", rpms)
	}
	labtest.WantText(t, root.read(t, "DEBIAN/conffiles"), "/etc/flowpm/initiator.toml\n", "/etc/flowpm/responder.toml\n", "/etc/flowpm/mcp.toml\n")
	for _, name := range []string{"fpm-initiator", "fpm-responder", "fpm-mcp"} {
		t.Run(name, func(t *testing.T) {
			root.checkBinary(t, name)
			root.checkManual(t, name)
			root.checkUnit(t, name)
		})
	}
	t.Run("completion", root.checkCompletion)
	t.Run("links", root.checkLinks)
	t.Run("services", root.checkServices)
	t.Run("cron", root.checkCron)
}

func TestGoInstall(t *testing.T) {
	r, bin := bareRig(t, lab.Faulty, lab.IPv4), t.TempDir()
	inCheckout(t, `. scripts/tools.sh; GOBIN=$1 static go install -buildvcs=false ./cmd/...`, bin)
	start := func(h *lab.Host, name string, args ...string) *labtest.Process {
		cmd := exec.Command(filepath.Join(bin, name), args...)
		cmd.Dir = "/"
		return labtest.StartCmd(t, h, cmd)
	}
	labtest.WantText(t, onHost(t, bin+"/fpm-initiator", "--version"), "without version control")
	start(r.B, "fpm-responder").WaitLog("listening")
	run := start(r.A, "fpm-initiator", runArgs(r.addr(r.B), "--json --dport 9000")...)
	r.sendLossyFlow(run)
	labtest.WantPackets(t, stop(run), r.forwardTruth())
}

// sendLossyFlow waits until the Initiator counts, then loses 20 packets of 200.
func (r *rig) sendLossyFlow(initiator *labtest.Process) {
	r.Link.Forward.Set(lab.Faults{DropEvery: 10}, lab.Business)
	initiator.WaitStatus(0, report.Idle)
	r.sendForward(200)
	awaitNext(initiator, report.Idle)
}

func (u unpacked) checkBinary(t *testing.T, name string) {
	path := u.path("usr/bin", name)
	if got := onHost(t, path, "--version"); got != name+" v1.2.3-rc1\n" {
		t.Errorf("--version printed %q", got)
	}
	binary, err := elf.Open(path)
	labtest.Check(t, err)
	defer binary.Close()
	if binary.Section(".interp") != nil {
		t.Error("the binary is not static")
	}
	if strings.Contains(onHost(t, "go", "version", "-m", path), "md2man") {
		t.Error("the binary has a Markdown converter")
	}
}

// checkManual looks everywhere for each flag that --help lists for the daemon.
func (u unpacked) checkManual(t *testing.T, name string) {
	args := append(u.commandLine(t, name, "ExecStart"), "--help")
	flags := regexp.MustCompile(`(?m)^ +--([a-z-]+)`).FindAllStringSubmatch(onHost(t, args...), -1)
	if len(flags) == 0 {
		t.Fatal("--help lists no flag")
	}
	man := strings.ReplaceAll(onHost(t, "gzip", "-dc", u.path("usr/share/man/man1", name+".1.gz")), `\-`, "-")
	for _, flag := range flags {
		labtest.WantText(t, man, "--"+flag[1])
		labtest.WantText(t, u.read(t, "usr/share/zsh/vendor-completions/_"+name), "--"+flag[1]+"[")
		labtest.WantText(t, u.read(t, "usr/share/fish/vendor_completions.d/"+name+".fish"), "-l "+flag[1]+" ")
	}
}

func (u unpacked) checkCompletion(t *testing.T) {
	const complete = `. "$0"; COMP_WORDS=($1); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _fpm_initiator; echo "${COMPREPLY[*]}"`
	script := u.path("usr/share/bash-completion/completions/fpm-initiator")
	for typed, offered := range map[string]string{"ch": "check", "run --dp": "--dport", "run --dport --dp": ""} {
		if got := onHost(t, "bash", "-c", complete, script, "fpm-initiator "+typed); got != offered+"\n" {
			t.Errorf("%q completes to %q, want %q", typed, got, offered)
		}
	}
}

// checkLinks follows every link of the installed manual to its file, and to its heading.
func (u unpacked) checkLinks(t *testing.T) {
	const manual = "usr/share/doc/flowpm"
	pages, err := fs.Glob(os.DirFS(u.path(manual)), "docs/*.md")
	if err != nil || len(pages) == 0 {
		t.Fatalf("the manual has no pages: %v", err)
	}
	for _, page := range append(pages, "README.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(u.read(t, manual, page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			if _, err := os.Stat(u.path(manual, target)); err != nil || link[2] != "" && !slices.Contains(anchors(u.read(t, manual, target)), link[2]) {
				t.Errorf("%s has the broken link %s", page, link[0][1:])
			}
		}
	}
}

// anchors names a page's headings as GitHub does.
func anchors(page string) (names []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(page, -1) {
		names = append(names, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
	}
	return names
}

func (u unpacked) checkUnit(t *testing.T, name string) {
	moved := filepath.Join(t.TempDir(), name+".service")
	labtest.Check(t, os.WriteFile(moved, []byte(u.relocate(u.read(t, unitDir, name+".service"))), 0o644))
	if said := onHost(t, labtest.Tool(t, "systemd-analyze"), "verify", "--man=no", "--recursive-errors=no", moved); said != "" {
		t.Errorf("systemd-analyze verify: %s", said)
	}
	labtest.WantText(t, u.read(t, "DEBIAN/postinst"), name+".service")
	if user := u.setting(t, name, "User"); user != "flowpm" {
		t.Errorf("the unit runs as %q", user)
	}
	onHost(t, append(u.commandLine(t, name, "ExecStart"), "--check-config")...)
}

// checkServices sets both daemons up as docs/install.md says, and measures.
func (u unpacked) checkServices(t *testing.T) {
	labtest.NeedRoot(t)
	r := &rig{Path: labtest.Path(t, lab.Faulty), t: t, family: lab.IPv4}
	keys := u.path("etc/flowpm/keys")
	r.check(os.WriteFile(keys, []byte("k1 "+strings.Repeat("5e", 32)+"\n"), 0o640))
	onHost(t, "chgrp", serviceUID, keys)
	r.check(os.MkdirAll(u.path("var/lib/flowpm"), 0o755))
	onHost(t, "chown", serviceUID, u.path("var/lib/flowpm"))
	uncomment := regexp.MustCompile(`(?m)^#(\S)`)
	for name, more := range map[string]string{"responder": "", "initiator": "interval = \"100ms\"\n"} {
		file := "etc/flowpm/" + name + ".toml"
		text := strings.ReplaceAll(uncomment.ReplaceAllString(u.read(t, file), "$1"), "198.51.100.1", r.addr(r.B))
		r.check(os.WriteFile(u.path(file), []byte(u.relocate(text)+more), 0o644))
	}

	responder := u.startService(t, r.B, "fpm-responder")
	initiator := u.startService(t, r.A, "fpm-initiator", "--json")
	r.sendLossyFlow(initiator)
	for _, daemon := range []*labtest.Process{initiator, responder} {
		daemon.Signal(syscall.SIGTERM)
		daemon.WaitSuccess()
	}
	var sent, lost int64
	for _, interval := range initiator.Intervals() {
		sent, lost = sent+interval.SentPackets.Value, lost+interval.LostPackets.Value
	}
	if truth := r.forwardTruth(); sent != truth.Offered.Packets || lost != truth.Dropped.Packets {
		t.Errorf("measured %d lost of %d, but the link did %+v", lost, sent, truth)
	}
}

// startService runs a unit's command with its capabilities alone, and waits for
// readiness and a watchdog message, as systemd would.
func (u unpacked) startService(t *testing.T, h *lab.Host, name string, more ...string) *labtest.Process {
	socket := u.path(name + ".notify")
	manager, err := net.ListenPacket("unixgram", socket)
	labtest.Check(t, err)
	defer manager.Close()
	labtest.Check(t, os.Chmod(socket, 0o666))

	capabilities := func(key string) string {
		return strings.Join(strings.Fields("-all "+strings.ToLower(strings.ReplaceAll(u.setting(t, name, key), "CAP_", "+"))), ",")
	}
	ambient := capabilities("AmbientCapabilities")
	cmd := exec.Command(labtest.Tool(t, "setpriv"), slices.Concat([]string{
		"--reuid", serviceUID, "--regid", serviceUID, "--clear-groups", "--no-new-privs", "--pdeathsig", "keep",
		"--bounding-set", capabilities("CapabilityBoundingSet"), "--inh-caps", ambient, "--ambient-caps", ambient,
	}, u.commandLine(t, name, "ExecStart"), more)...)
	cmd.Dir, cmd.Env = "/", []string{"NOTIFY_SOCKET=" + socket, "WATCHDOG_USEC=1000000"}
	daemon := labtest.StartCmd(t, h, cmd)

	labtest.Check(t, manager.SetDeadline(time.Now().Add(labtest.Patience)))
	for heard, message := "", make([]byte, 4096); !strings.Contains(heard, "READY=1") || !strings.Contains(heard, "WATCHDOG=1"); {
		n, _, err := manager.ReadFrom(message)
		labtest.Check(t, err)
		heard += string(message[:n])
	}
	return daemon
}

// checkCron runs the example's line where there is no Responder.
func (u unpacked) checkCron(t *testing.T) {
	labtest.NeedRoot(t)
	labtest.Tool(t, "setpriv")
	path := labtest.Path(t, lab.Direct)
	_, line, _ := strings.Cut(u.read(t, "usr/share/doc/flowpm/examples/flowpm.cron"), "* root ")
	line = strings.NewReplacer(`\%`, "%", "id flowpm", "id "+serviceUID, "fpm-initiator", u.path("usr/bin/fpm-initiator"),
		"198.51.100.1", "-d 1s "+path.B.Addr(lab.IPv4).String()).Replace(u.relocate(line))
	check := labtest.Start(t, path.A, "/bin/sh", "-c", line)
	if status := check.Wait(); status != 2 {
		t.Errorf("the exit status is %d, want 2", status)
	}
	labtest.WantText(t, check.Stdout(), "CRITICAL")
}

func (u unpacked) path(parts ...string) string {
	return filepath.Join(string(u), filepath.Join(parts...))
}

func (u unpacked) read(t *testing.T, parts ...string) string {
	t.Helper()
	text, err := os.ReadFile(u.path(parts...))
	labtest.Check(t, err)
	return string(text)
}

// relocate points the package's paths in text at the unpacked files.
func (u unpacked) relocate(text string) string {
	return regexp.MustCompile(`/usr/bin/fpm-|/etc/flowpm/|/var/lib/flowpm/`).ReplaceAllString(text, string(u)+"$0")
}

// setting is the first value of a key in a daemon's unit.
func (u unpacked) setting(t *testing.T, name, key string) string {
	t.Helper()
	match := regexp.MustCompile(fmt.Sprintf(`(?m)^%s=(.*)$`, key)).FindStringSubmatch(u.read(t, unitDir, name+".service"))
	if match == nil {
		t.Fatalf("%s.service has no %s", name, key)
	}
	return match[1]
}

func (u unpacked) commandLine(t *testing.T, name, key string) []string {
	t.Helper()
	return strings.Fields(u.relocate(u.setting(t, name, key)))
}

// publicDir is a temporary directory that another user can enter.
func publicDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "flowpm-package-")
	labtest.Check(t, err)
	t.Cleanup(func() { labtest.Check(t, os.RemoveAll(dir)) })
	labtest.Check(t, os.Chmod(dir, 0o755))
	return dir
}

func inCheckout(t *testing.T, script, argument string) {
	t.Helper()
	onHost(t, labtest.Tool(t, "bash"), "-ec", "cd "+checkout+"; "+script, "bash", argument)
}

// onHost runs a command that must succeed, outside the lab, and returns all that it printed.
func onHost(t *testing.T, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), args[0], args[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", args, err, out)
	}
	return string(out)
}
