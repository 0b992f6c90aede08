package cli

import (
	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/shaper"
	"github.com/flowpm/flowpm/report"
)

// rateControl gives each direction of a run a rate adviser, and lets the
// forward one drive a shaper. Without its flags it does nothing.
type rateControl struct {
	bounds fpm.RateBounds
	target shaper.Target

	advisers map[report.Direction]*fpm.RateAdviser
	shaper   *shaper.Shaper
}

func (c *rateControl) flags() []cli.Flag {
	return []cli.Flag{
		option("min-rate", "advise a sending rate of at least `RATE`, such as 1mbit", config.SetParsed(&c.bounds.Min)),
		option("max-rate", "advise a sending rate of at most `RATE`", config.SetParsed(&c.bounds.Max)),
		option("shaper", "keep the TBF qdisc or HTB class `TARGET` at the advised rate: eth0, eth0:1: or eth0:1:10",
			config.SetParsed(&c.target)),
	}
}

func (c *rateControl) open(direction report.Direction) (err error) {
	shaping := c.target != shaper.Target{}
	if c.bounds == (fpm.RateBounds{}) && !shaping {
		return nil
	}
	if shaping && direction == report.Reverse {
		return usagef("--shaper follows the forward direction: use --direction forward or both")
	}
	c.advisers = make(map[report.Direction]*fpm.RateAdviser)
	for _, d := range []report.Direction{report.Forward, report.Reverse} {
		c.advisers[d], err = fpm.NewRateAdviser(c.bounds)
		if err != nil {
			return usagef("--min-rate and --max-rate: %w", err)
		}
	}
	if shaping {
		c.shaper, err = shaper.Open(c.target)
	}
	return err
}

func (c *rateControl) advise(iv *report.Interval) error {
	adviser := c.advisers[iv.Direction]
	if c.shaper != nil && iv.Direction == report.Forward {
		return c.shaper.Follow(adviser, iv)
	}
	if adviser != nil {
		adviser.Advise(iv)
	}
	return nil
}

// close restores the shaper's first rate.
func (c *rateControl) close() error {
	if c.shaper == nil {
		return nil
	}
	return c.shaper.Close()
}
