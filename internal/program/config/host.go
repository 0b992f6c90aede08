package config

import (
	"errors"

	"github.com/flowpm/flowpm/internal/setting"
)

const ntpPort = 123

// Host holds the settings of every command that measures. A zero field is unset.
type Host struct {
	Family    Family
	Interface string
	// Clock is "auto" or "trusted".
	Clock         string
	NTP           Endpoint
	Dataplane     setting.Dataplane
	KeyFile       string
	JSON, Verbose bool
}

func (h *Host) fields() fields {
	return fields{
		"family":    one(setFamily(&h.Family)),
		"interface": one(SetText(&h.Interface)),
		"clock":     one(SetClock(&h.Clock)),
		"ntp":       one(SetNTP(&h.NTP)),
		"dataplane": one(SetDataplane(&h.Dataplane)),
		"key_file":  fileName(&h.KeyFile),
		"json":      one(setBool(&h.JSON)),
		"verbose":   one(setBool(&h.Verbose)),
	}
}

// SetClock reads how far the clock is believed.
func SetClock(to *string) Setter { return SetChoice(to, "auto", "trusted") }

// SetNTP reads an NTP server.
func SetNTP(to *Endpoint) Setter { return SetServer(to, ntpPort) }

// SetDataplane reads the name of a data plane.
func SetDataplane(to *setting.Dataplane) Setter {
	return SetChoice(to, setting.AutoDataplane, setting.NFT, setting.BPF)
}

// TrustsClock reports whether the operator vouches for the clock.
func (h Host) TrustsClock() bool { return h.Clock == "trusted" }

// Validate checks what no single setting can.
func (h Host) Validate() error {
	if h.TrustsClock() && h.NTP.Host != "" {
		return errors.New("a trusted clock and an NTP server exclude each other: choose one")
	}
	return nil
}
