package fpm_test

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

func TestPublicPackagesLinkNothingThatOnlyTheCommandsNeed(t *testing.T) {
	const module = "github.com/flowpm/flowpm/"
	out, err := exec.Command("go", "list", "-e", "-f", `{{if ne .Name "main"}}{{.ImportPath}} {{join .Deps " "}}{{end}}`, module+"...").Output()
	if err != nil || !strings.Contains(string(out), module+"fpm ") {
		t.Fatalf("go list: %v\n%s", err, out)
	}
	heavy := regexp.MustCompile(`\S*(urfave|/internal/program/cli|prometheus|sqlite|nats-io)\S*`)
	for line := range strings.Lines(string(out)) {
		name, deps, _ := strings.Cut(strings.TrimPrefix(line, module), " ")
		public := !strings.Contains(name, "internal/")
		if found := heavy.FindString(deps); public && found != "" {
			t.Errorf("package %s links %s", name, found)
		}
	}
}
