package cli

import (
	"context"
	"io"
	"log/slog"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/host"
	"github.com/flowpm/flowpm/internal/program/secrets"
)

// hostOptions are the flags of every command that measures.
type hostOptions struct {
	only4, only6  bool
	iface         string
	clock         string
	ntp           config.Endpoint
	dataplane     dataplane.Mode
	keyFile       string
	json, verbose bool
}

func (o *hostOptions) flags(jsonUsage string) []cli.Flag {
	return slices.Concat([]cli.Flag{
		toggle("4", "use IPv4 only", &o.only4),
		toggle("6", "use IPv6 only", &o.only6),
		option("interface", "send and receive FPM packets through the interface or VRF `NAME`", config.SetText(&o.iface)),
		option("dataplane", "count with `NAME`: nft, bpf, or auto for eBPF only where nftables falls short (default: auto)", config.SetDataplane(&o.dataplane)),
		option("key-file", "sign and verify with the keys in `FILE`: one ID and SECRET a line; the first signs", config.SetText(&o.keyFile)),
	}, o.clockFlags(), o.outputFlags(jsonUsage))
}

func (o *hostOptions) clockFlags() []cli.Flag {
	return []cli.Flag{
		option("clock", "`MODE`: auto asks chronyd, ptp4l or the kernel, trusted takes your word (default: auto)", config.SetClock(&o.clock)),
		option("ntp", "correct timestamps by the NTP server `HOST[:PORT]`; never sets the clock", config.SetNTP(&o.ntp)),
	}
}

func (o *hostOptions) outputFlags(jsonUsage string) []cli.Flag {
	return []cli.Flag{
		toggle("json", jsonUsage, &o.json),
		toggle("verbose", "log more detail", &o.verbose),
	}
}

func (o *hostOptions) validate() error {
	if o.only4 && o.only6 {
		return usagef("-4 and -6 exclude each other: leave both out to use either family")
	}
	if err := o.settings().Validate(); err != nil {
		return usageError{err}
	}
	return nil
}

func (o *hostOptions) settings() config.Host {
	h := config.Host{Interface: o.iface, Clock: o.clock, NTP: o.ntp, Dataplane: o.dataplane, KeyFile: o.keyFile, JSON: o.json, Verbose: o.verbose}
	if o.only4 {
		h.Family = config.IPv4
	} else if o.only6 {
		h.Family = config.IPv6
	}
	return h
}

// instruments are what a one-shot measurement works with.
type instruments struct {
	log   *slog.Logger
	meter *dataplane.Chooser
	clock clock.Source
	keys  *fpm.Keyring
}

// open logs from level up, or everything under --verbose.
func (o *hostOptions) open(ctx context.Context, env environment, level slog.Level) (h *instruments, err error) {
	h = &instruments{log: host.NewLogger(o.settings(), env.stderr, level)}
	if o.keyFile != "" {
		h.keys, err = loadKeyring(o.keyFile, h.log)
		if err != nil {
			return nil, usageError{err}
		}
	}
	// The choice of data plane is told even when little else is.
	h.meter = dataplane.New(o.dataplane, env.planes, host.NewLogger(o.settings(), env.stderr, slog.LevelInfo))
	if err := h.meter.Ready(); err != nil {
		return nil, err
	}
	h.clock = host.StartClock(ctx, o.settings(), env.timeServices, h.log)
	return h, nil
}

func loadKeyring(path string, log *slog.Logger) (*fpm.Keyring, error) {
	keys, warnings, err := secrets.LoadKeys(path)
	if err != nil {
		return nil, err
	}
	for _, w := range warnings {
		log.Warn(w.Error())
	}
	return fpm.NewKeyring(keys...)
}

func (h *instruments) close() {
	if poller, ok := h.clock.(io.Closer); ok {
		poller.Close()
	}
	if err := h.meter.Close(); err != nil {
		h.log.Warn("closing the data plane", "error", err)
	}
}
