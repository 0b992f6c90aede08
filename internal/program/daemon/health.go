package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/flowpm/flowpm/internal/results/output"
)

// stalePulse is longer than any reload that is making progress.
const stalePulse = time.Minute

// pulse is the outcome of asking every service for its health.
type pulse struct {
	taken time.Time
	err   error
}

// takePulse feeds the watchdog only if every service answers, and is well.
func (d *daemon) takePulse(m *manager) {
	var err error
	for _, s := range d.services {
		err = errors.Join(err, s.health())
	}
	d.results.Flush() // returns only if results are getting through
	m.setTrouble(d.trouble())
	last := d.pulse.Swap(&pulse{time.Now(), err})
	if err == nil {
		m.alive()
	} else if last == nil || last.err == nil {
		d.log.Error("unhealthy", "error", err)
	}
}

// health never blocks.
func (d *daemon) health() error {
	last := d.pulse.Load()
	if age := time.Since(last.taken); age > stalePulse {
		return fmt.Errorf("the daemon has been stuck for %s: restart it", age.Round(time.Second))
	}
	return errors.Join(last.err, d.trouble())
}

func (d *daemon) trouble() (err error) {
	for _, trouble := range d.troubles {
		err = errors.Join(err, trouble())
	}
	return err
}

// manager speaks sd_notify(3) to systemd, and does nothing without it.
type manager struct {
	log         *slog.Logger
	watched     bool
	pulsePeriod time.Duration
	warned      bool
	// running is empty until the daemon is ready. With trouble, it makes up the status.
	running, trouble string
}

func newManager(log *slog.Logger) *manager {
	m := &manager{log: log, pulsePeriod: time.Second}
	if limit, err := systemd.SdWatchdogEnabled(false); err != nil {
		log.Warn("the watchdog cannot be fed", "error", err)
	} else if limit > 0 {
		m.watched, m.pulsePeriod = true, min(m.pulsePeriod, limit/3)
	}
	return m
}

// ready also ends a reload, which failed if err is not nil.
func (m *manager) ready(err error) {
	m.running = "running"
	if err != nil {
		m.running = "running the old configuration: " + output.Plain(err.Error())
	}
	m.notify(systemd.SdNotifyReady + "\n" + m.status())
}

func (m *manager) setTrouble(err error) {
	was := m.trouble
	m.trouble = ""
	if err != nil {
		m.trouble = ", but " + output.Plain(err.Error())
	}
	if m.trouble != was && m.running != "" {
		m.notify(m.status())
	}
}

func (m *manager) status() string { return "STATUS=" + m.running + m.trouble }

func (m *manager) reloading() {
	m.notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
}

func (m *manager) stopping() { m.notify(systemd.SdNotifyStopping) }

func (m *manager) alive() {
	if m.watched {
		m.notify(systemd.SdNotifyWatchdog)
	}
}

func (m *manager) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil && !m.warned {
		m.warned = true
		m.log.Warn("cannot notify the service manager", "error", err)
	}
}
