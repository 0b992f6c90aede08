package shaper

import (
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/report"
)

// Control advises a rate for each interval of a flow, and has a shaper follow it. It
// outlasts the shaper's faults, as a daemon must. One goroutine uses it at a time.
type Control struct {
	adviser *fpm.RateAdviser
	target  Target
	warn    func(error)
	// shaper is opened when it is needed, and again after it fails: its
	// interface may come late, or be made anew.
	shaper *Shaper
}

// NewControl only advises if the target is zero. The shaper's faults go to warn.
func NewControl(bounds fpm.RateBounds, target Target, warn func(error)) (*Control, error) {
	adviser, err := fpm.NewRateAdviser(bounds)
	if err != nil {
		return nil, err
	}
	return &Control{adviser: adviser, target: target, warn: warn}, nil
}

// Advise gives the interval its advised rate, and sets the shaper to it.
func (c *Control) Advise(iv *report.Interval) {
	if c.shaper == nil && c.target != (Target{}) {
		var err error
		c.shaper, err = Open(c.target)
		if err != nil {
			c.warn(err)
		}
	}
	if c.shaper == nil {
		c.adviser.Advise(iv)
		return
	}
	if err := c.shaper.Follow(c.adviser, iv); err != nil {
		c.warn(err)
		_ = c.shaper.Close() // it fails for the same cause
		c.shaper = nil
	}
}

// Close restores the shaper.
func (c *Control) Close() {
	if c.shaper == nil {
		return
	}
	if err := c.shaper.Close(); err != nil {
		c.warn(err)
	}
	c.shaper = nil
}
