package dataplane

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/flowpm/flowpm/mark/sfl"
)

// OpenIngress implements sfl.DataPlane.
func (c *Chooser) OpenIngress(p sfl.IngressPoint) (sfl.Ingress, error) {
	return chooseForLabels(c, p.Timed, func(plane sfl.DataPlane) (sfl.Ingress, error) { return plane.OpenIngress(p) })
}

// OpenEgress implements sfl.DataPlane.
func (c *Chooser) OpenEgress(p sfl.EgressPoint) (sfl.Counter, error) {
	return chooseForLabels(c, p.Timed, func(plane sfl.DataPlane) (sfl.Counter, error) { return plane.OpenEgress(p) })
}

// chooseForLabels refuses a timed point with errors.ErrUnsupported if eBPF is not
// to be had, upon which the caller asks for one that only counts.
func chooseForLabels[T any](c *Chooser, timed bool, open func(sfl.DataPlane) (T, error)) (none T, _ error) {
	switch {
	case c.mode == BPF:
		return openLabels(&c.bpf, open)
	case !timed:
		return openLabels(&c.nft, open)
	case c.mode == NFT:
		return none, c.untimed(errors.New("the data plane is nft: set dataplane to auto or bpf"))
	}
	if _, err := c.bpf.get(); err != nil {
		return none, c.untimed(err)
	}
	point, err := openLabels(&c.bpf, open)
	if lasting(err) {
		return none, c.untimed(err)
	}
	if err == nil {
		c.once(slog.LevelInfo, "using eBPF for delay_labels, as nftables cannot time packets")
	}
	return point, err
}

func openLabels[T any](l *lazyPlane, open func(sfl.DataPlane) (T, error)) (none T, _ error) {
	plane, err := l.get()
	if err != nil {
		return none, err
	}
	labels, ok := plane.(sfl.DataPlane)
	if !ok {
		return none, fmt.Errorf("the data plane cannot swap labels: choose another: %w", errors.ErrUnsupported)
	}
	return open(labels)
}

func (c *Chooser) untimed(why error) error {
	c.once(slog.LevelWarn, "delay_labels need eBPF, so arrival gaps, time buckets and average delay are missing; "+
		"nftables measures loss and single-packet delay", "reason", why)
	return fmt.Errorf("timing each packet needs eBPF (%w): %w", why, errors.ErrUnsupported)
}
