package sfl

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/wire/mplspm"
)

const (
	firstUnreservedLabel = 16
	lastLabel            = mplspm.MaxLabel
	lastTrafficClass     = 7
)

// Validate names the first fault, by the keys of the configuration file.
func (c IngressConfig) Validate() error {
	if err := c.validate(); err != nil {
		return err
	}
	switch to := c.ReturnTo.Addr(); {
	case !c.NextHop.IsValid():
		return setting.Faultf("next_hop", "next_hop is missing: an ingress needs the address to which the labelled packets go")
	case to.IsValid() && !unicast(to):
		return setting.Faultf("return_to", "return_to %s is not a unicast address: give one of this host's", to)
	case !c.uses(Loss):
		return setting.Faultf("channels", `channels must include "loss" at an ingress: RFC 9571 measures delay only along with loss`)
	case c.TrafficClass.Value > lastTrafficClass:
		return setting.Faultf("traffic_class", "traffic_class %d is not from 0 to %d", c.TrafficClass.Value, lastTrafficClass)
	}
	return cmp.Or(
		oneOf("encapsulation", c.Encapsulation, Ethernet, UDP),
		oneOf("unit", c.Unit, Packets, Octets),
		oneOf("timestamps", c.Timestamps, PTP, NTP),
		oneOf("delay_batches", c.DelayBatches, Inside, Across, Alternating),
		c.validateDelayBatches(),
		validateBuckets(c.Buckets),
	)
}

func (c IngressConfig) validateDelayBatches() error {
	switch labels := len(c.DelayLabels); {
	case labels == 0 && (c.DelayBatches != "" || len(c.Buckets) > 0):
		return setting.Faultf("delay_batches buckets delay_labels", "delay_batches and buckets need delay_labels")
	case labels == 1 && c.DelayBatches == Alternating:
		return setting.Faultf("delay_batches delay_labels", `delay_batches = "alternating" needs two delay_labels`)
	}
	return nil
}

// Validate names the first fault, by the keys of the configuration file.
func (c EgressConfig) Validate() error {
	if err := c.validate(); err != nil {
		return err
	}
	switch {
	case len(c.ReturnTo) == 0 && !c.NextHop.IsValid():
		return setting.Faultf("return_to next_hop", "responses have nowhere to go: set return_to for UDP, or next_hop for in-band responses")
	case slices.ContainsFunc(c.ReturnTo, func(p netip.Prefix) bool { return !p.IsValid() }):
		return setting.Faultf("return_to", "return_to must hold addresses or prefixes")
	case len(c.LSP) > 0 && !c.NextHop.IsValid():
		return setting.Faultf("lsp next_hop", "lsp is the path of in-band responses, and needs next_hop")
	case c.MaxRate < 0:
		return setting.Faultf("max_rate", "max_rate %d is negative: give responses a second", c.MaxRate)
	}
	return nil
}

func (c Config) validate() error {
	switch {
	case c.Name == "":
		return setting.Faultf("name", "name is missing")
	case c.Interface == "":
		return setting.Faultf("interface", "interface is missing")
	case c.period() < MinPeriod || c.period() > MaxPeriod:
		return setting.Faultf("period", "period %s is not from %s to %s", c.Period, MinPeriod, MaxPeriod)
	case c.NextHop.IsValid() && !unicast(c.NextHop):
		return setting.Faultf("next_hop", "next_hop %s is not a unicast address", c.NextHop)
	case c.Sampled && len(c.DelayLabels) == 0:
		return setting.Faultf("sampled delay_labels", "sampled needs delay_labels")
	}
	for _, channel := range c.Channels {
		if !slices.Contains(allChannels, channel) {
			return setting.Faultf("channels", "channels: %q is not one of %q", channel, allChannels)
		}
		if slices.Contains(batchChannels, channel) && len(c.DelayLabels) == 0 {
			return setting.Faultf("channels delay_labels", "channels: %q needs delay_labels", channel)
		}
	}
	return c.validateLabels()
}

func (c Config) validateLabels() error {
	switch {
	case len(c.LossLabels) != 2:
		return setting.Faultf("loss_labels", "loss_labels needs two labels to alternate between, not %d", len(c.LossLabels))
	case len(c.DelayLabels) > 2:
		return setting.Faultf("delay_labels", "delay_labels takes one label or two, not %d", len(c.DelayLabels))
	case len(c.LSP) > MaxDepth:
		return setting.Faultf("lsp", "lsp takes at most %d labels, not %d", MaxDepth, len(c.LSP))
	}
	for _, label := range c.LSP {
		if label > lastLabel {
			return setting.Faultf("lsp", "lsp: %d is above the last label, %d", label, lastLabel)
		}
	}
	labels := append([]Label{c.Label}, c.Synonyms()...)
	for i, label := range labels {
		if label < firstUnreservedLabel || label > lastLabel {
			return setting.Faultf("label loss_labels delay_labels", "label, loss_labels and delay_labels must be from %d to %d, not %d", firstUnreservedLabel, lastLabel, label)
		}
		if slices.Contains(labels[:i], label) {
			return setting.Faultf("label loss_labels delay_labels", "label, loss_labels and delay_labels must all differ, but %d is there twice", label)
		}
	}
	return nil
}

func validateBuckets(bounds []time.Duration) error {
	if len(bounds) >= counters.MaxBuckets {
		return setting.Faultf("buckets", "buckets takes at most %d bounds, not %d", counters.MaxBuckets-1, len(bounds))
	}
	var previous time.Duration
	for _, bound := range bounds {
		if bound <= previous || bound%mplspm.BucketUnit != 0 {
			return setting.Faultf("buckets", "buckets must rise from above zero in multiples of %s, which %s does not", mplspm.BucketUnit, bound)
		}
		previous = bound
	}
	return nil
}

// oneOf also accepts the empty value, which stands for the default.
func oneOf[T ~string](key string, value T, allowed ...T) error {
	if value == "" || slices.Contains(allowed, value) {
		return nil
	}
	return setting.Faultf(key, "%s %q is not one of %q", key, value, allowed)
}

func unicast(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast() || addr.IsLoopback()
}
