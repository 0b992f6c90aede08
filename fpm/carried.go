package fpm

import (
	"strings"

	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/report"
)

// maxWaitingCarried bounds the carried records that wait to learn whether they are covered.
const maxWaitingCarried = 3

// carrier passes a measurement's records on, and sees that a carried one tells the truth.
// The next exchange may have no figure, as when it proves a surplus. Nothing has restarted
// then, so a carried record waits for that exchange, and stays carried only if it is covered.
type carrier struct {
	waiting []report.Interval
	// promise is for those that could wait no longer.
	promise judge.Promise
}

func (c *carrier) pass(iv *report.Interval, to Sink) {
	if judge.Breaks(iv) {
		for i := range c.waiting {
			w := &c.waiting[i]
			w.Carried, w.Reason.Value = false, strings.TrimSuffix(w.Reason.Value, judge.NoteCarried)
		}
	}
	if !iv.Carried || len(c.waiting) == maxWaitingCarried {
		c.flush(to)
	}
	if iv.Carried {
		c.waiting = append(c.waiting, *iv)
		return
	}
	c.promise.Emit(iv, to.Interval)
}

func (c *carrier) flush(to Sink) {
	for i := range c.waiting {
		c.promise.Emit(&c.waiting[i], to.Interval)
	}
	c.waiting = nil
}
