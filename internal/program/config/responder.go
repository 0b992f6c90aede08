package config

import (
	"cmp"
	"errors"
	"math"
	"time"

	"github.com/flowpm/flowpm/fpm"
)

const responderTitle = "[responder]"

// Responder is the [responder] section.
type Responder struct {
	// Listen is zero for the default port on every address.
	Listen Endpoint
	fpm.Policy

	listenLine int
}

func (r *Responder) fields() fields {
	return fields{
		"listen":                  one(SetListen(&r.Listen, fpm.DefaultPort)),
		"max_sessions":            one(SetNumber(&r.MaxSessions, math.MaxInt32)),
		"max_sessions_per_source": one(SetNumber(&r.MaxSessionsPerSource, math.MaxInt32)),
		"min_interval":            one(SetInterval(&r.MinInterval)),
		"allow":                   r.readAllowances,
	}
}

func (r *Responder) read(table *node) error {
	r.listenLine = table.lineOf("listen")
	return r.fields().read(table, responderTitle)
}

func (r *Responder) readAllowances(list *node) error {
	const title = "[[responder.allow]]"
	if list.kind == listKind && len(list.children) == 0 {
		return errorAt(list.line, "an empty allow list would not shut anyone out: remove it, or add a %s", title)
	}
	return each(section(title, func(table *node) error {
		var a fpm.Allowance
		known := fields{"sources": each(one(addPrefix(&a.Sources))), "prefixes": each(one(addPrefix(&a.Prefixes)))}
		if err := known.read(table, title); err != nil {
			return err
		}
		if len(a.Sources) == 0 {
			return errorAt(table.lineOf("sources"), `%s has no sources: say who may ask, as in sources = ["192.0.2.0/24"]`, title)
		}
		r.Allow = append(r.Allow, a)
		return nil
	}))(list)
}

// Override takes the settings that flags has.
func (r *Responder) Override(flags Responder) {
	if flags.Listen != (Endpoint{}) {
		r.Listen, r.listenLine = flags.Listen, 0
	}
	r.MaxSessions = cmp.Or(flags.MaxSessions, r.MaxSessions)
	r.MaxSessionsPerSource = cmp.Or(flags.MaxSessionsPerSource, r.MaxSessionsPerSource)
	r.MinInterval = cmp.Or(flags.MinInterval, r.MinInterval)
}

// SetInterval reads a time between FM packets.
func SetInterval(to *time.Duration) Setter {
	return func(text string) error {
		err := SetDuration(to, fpm.MinInterval)(text)
		if err == nil && *to > fpm.MaxInterval {
			return errors.New("use at most 1h")
		}
		return err
	}
}
