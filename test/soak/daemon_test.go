package soak

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// role is a daemon's command.
type role string

const (
	mcp       role = "fpm-mcp"
	responder role = "fpm-responder"
	initiator role = "fpm-initiator"
)

var roles = []role{mcp, responder, initiator}

// daemon is the processes that have played one role at a site, one after another.
type daemon struct {
	site *site
	role role
	host *lab.Host
	file string
	// lasting is the configuration that stays, and passing what reloads take away and give back.
	lasting, passing string
	lives            []*labtest.Process
	usage            map[resource][]float64
}

func (s *site) newDaemon(r role, h *lab.Host, lasting, passing string) *daemon {
	d := &daemon{
		site: s, role: r, host: h, file: filepath.Join(s.t.TempDir(), "flowpm.toml"),
		lasting: lasting, passing: passing, usage: map[resource][]float64{},
	}
	d.save(lasting + passing)
	return d
}

func (d *daemon) save(config string) {
	labtest.Check(d.site.t, os.WriteFile(d.file, []byte(config), 0o600))
}

func (d *daemon) httpAddr() string { return fmt.Sprint("127.0.0.1:", 8080+slices.Index(roles, d.role)) }

func (d *daemon) current() *labtest.Process { return d.lives[len(d.lives)-1] }

func (d *daemon) start() {
	args := []string{"--json", "--config", d.file, "--http", d.httpAddr()}
	if d.role == initiator {
		args = slices.Insert(args, 0, "serve")
	}
	t := d.site.t
	d.lives = append(d.lives, labtest.Start(t, d.host, labtest.Binary(t, string(d.role)), args...))
}

func (d *daemon) reload(config string) {
	d.save(config)
	p := d.current()
	before := strings.Count(p.Stderr(), "reloaded")
	p.Signal(syscall.SIGHUP)
	p.WaitUntil("the reload", func() bool { return strings.Count(p.Stderr(), "reloaded") > before })
}

func (d *daemon) get(path string) string {
	body, err := labtest.Get(d.host, "http://"+d.httpAddr()+path)
	labtest.Check(d.site.t, err)
	return body
}
