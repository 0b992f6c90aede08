package daemon

import (
	"sync"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/shaper"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/report"
)

// pacing is one direction's rate adviser, and the shaper that follows it.
type pacing struct {
	flow string
	log  *throttle.Log

	mu      sync.Mutex
	rate    config.Rate
	adviser *fpm.RateAdviser
	// shaper is opened when it is needed, and again after it fails: its
	// interface may come late, or be made anew.
	shaper *shaper.Shaper
}

// set starts afresh if the settings differ. The zero Rate restores the shaper.
func (p *pacing) set(rate config.Rate, direction report.Direction) {
	if direction == report.Reverse {
		rate.Shaper = shaper.Target{}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if rate == p.rate {
		return
	}
	p.warn(p.release())
	p.rate, p.adviser = rate, nil
	if rate != (config.Rate{}) {
		var err error
		p.adviser, err = fpm.NewRateAdviser(rate.Bounds)
		p.warn(err)
	}
}

func (p *pacing) advise(iv *report.Interval) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.shaper == nil && p.rate.Shaper != (shaper.Target{}) {
		var err error
		p.shaper, err = shaper.Open(p.rate.Shaper)
		p.warn(err)
	}
	switch {
	case p.adviser == nil:
	case p.shaper == nil:
		p.adviser.Advise(iv)
	default:
		if err := p.shaper.Follow(p.adviser, iv); err != nil {
			p.warn(err)
			_ = p.release() // it fails for the same cause
		}
	}
}

func (p *pacing) release() error {
	if p.shaper == nil {
		return nil
	}
	defer func() { p.shaper = nil }()
	return p.shaper.Close()
}

func (p *pacing) warn(err error) {
	if err != nil {
		p.log.Warn("the flow's rate is not being controlled", "flow", p.flow, "error", err)
	}
}
