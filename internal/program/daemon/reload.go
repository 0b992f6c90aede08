package daemon

import (
	"fmt"
	"log/slog"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/http/web"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/secrets"
)

// settings are a configuration and the keys that it names.
type settings struct {
	*config.File
	keys     []fpm.Key
	access   secrets.Access
	warnings []error
}

func (p Program) load() (s settings, err error) {
	s.File, err = p.Load()
	if err != nil {
		return s, err
	}
	for _, f := range p.Features {
		if f.load != nil {
			if err := f.load(s.File); err != nil {
				return s, err
			}
		}
	}
	if s.KeyFile != "" {
		s.keys, s.warnings, err = secrets.LoadKeys(s.KeyFile)
	}
	var ofAccess []error
	if err == nil {
		s.access, ofAccess, err = secrets.LoadAccess(s.File)
	}
	s.warnings = slices.Concat(s.warnings, ofAccess, s.Warnings)
	for _, section := range s.Sections {
		if !slices.ContainsFunc(p.Features, func(f Feature) bool { return slices.Contains(f.sections, section) }) {
			s.warnings = append(s.warnings, fmt.Errorf("the %s section is for another daemon, and is ignored here", section))
		}
	}
	return s, err
}

func (s settings) warn(log *slog.Logger) {
	for _, w := range s.warnings {
		log.Warn(w.Error())
	}
}

func (d *daemon) setKeys(keys []fpm.Key) error {
	if err := d.keys.Replace(keys...); err != nil {
		return err
	}
	if len(keys) > 0 {
		d.log.Info("keys loaded", "keys", len(keys))
	} else if d.keyed {
		d.log.Warn("authentication is now off: no key file is named")
	}
	d.keyed = len(keys) > 0
	return nil
}

// reload changes everything that can change, or after an error nothing.
func (d *daemon) reload() error {
	if err := d.apply(); err != nil {
		d.reloads.successful.Set(0)
		d.log.Error("reload failed, so the old configuration stays", "error", err)
		return err
	}
	d.reloads.succeed()
	d.log.Info("reloaded")
	return nil
}

func (d *daemon) apply() error {
	s, err := d.program.load()
	if err != nil {
		return err
	}
	changes, err := d.prepare(s.File)
	if err == nil {
		err = d.setKeys(s.keys)
	}
	if err != nil {
		abort(changes)
		return err
	}
	s.warn(d.log)
	d.reloads.restartNeeded.Set(0)
	was := d.started
	d.needsRestart("family", s.Family != was.Family)
	d.needsRestart("interface", s.Interface != was.Interface)
	d.needsRestart("clock", s.TrustsClock() != was.TrustsClock())
	d.needsRestart("ntp", s.NTP != was.NTP)
	d.needsRestart("dataplane", s.Dataplane != was.Dataplane)
	d.needsRestart("http", s.HTTP != was.HTTP)
	d.needsRestart("http_tls_cert", (s.HTTPFiles.Cert == "") != (was.HTTPFiles.Cert == ""))
	if d.endpoint != nil && s.HTTP != "" { // a server that waits to be turned off stays protected
		d.endpoint.SetAccess(web.Access(s.access))
	}
	d.needsRestart("json", s.JSON != was.JSON)
	d.needsRestart("verbose", s.Verbose != was.Verbose)
	for _, c := range changes {
		c.commit()
	}
	d.results.Flush() // whoever hears that the reload is done finds removed flows gone
	return nil
}

// prepare stops at the first service that fails, and returns the changes of those before it.
func (d *daemon) prepare(f *config.File) (changes []change, _ error) {
	for _, s := range d.services {
		c, err := s.prepare(f)
		if err != nil {
			return changes, err
		}
		changes = append(changes, c)
	}
	return changes, nil
}

func abort(changes []change) {
	for _, c := range slices.Backward(changes) {
		if c.abort != nil {
			c.abort()
		}
	}
}

type reloadMetrics struct{ successful, succeededAt, restartNeeded prometheus.Gauge }

func newReloadMetrics() reloadMetrics {
	gauge := func(name, help string) prometheus.Gauge {
		return prometheus.NewGauge(prometheus.GaugeOpts{Name: "flowpm_config_" + name, Help: help})
	}
	m := reloadMetrics{
		successful:    gauge("last_reload_successful", "1 unless the latest reload failed, and left the old configuration running."),
		succeededAt:   gauge("last_reload_success_timestamp_seconds", "When the running configuration was read."),
		restartNeeded: gauge("restart_needed", "1 if a changed setting waits for a restart."),
	}
	m.succeed()
	return m
}

func (m reloadMetrics) succeed() {
	m.successful.Set(1)
	m.succeededAt.SetToCurrentTime()
}

func (m reloadMetrics) collectors() []prometheus.Collector {
	return []prometheus.Collector{m.successful, m.succeededAt, m.restartNeeded}
}
