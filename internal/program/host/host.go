// Package host opens what every command that measures takes from its host: a log and a clock.
package host

import (
	"context"
	"io"
	"log/slog"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/program/config"
)

// NewLogger logs from level up, or everything if the host is verbose.
func NewLogger(h config.Host, w io.Writer, level slog.Level) *slog.Logger {
	if h.Verbose {
		level = slog.LevelDebug
	}
	options := &slog.HandlerOptions{Level: level}
	if h.JSON {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

// StartClock waits for the first NTP poll, so that the first interval can have
// a delay. A Source that polls is an io.Closer.
func StartClock(ctx context.Context, h config.Host, log *slog.Logger) clock.Source {
	switch {
	case h.TrustsClock():
		return clock.Operator()
	case h.NTP.Host == "":
		return clock.Kernel()
	}
	source := clock.StartNTP(h.NTP.String(), log)
	select {
	case <-source.Ready():
	case <-ctx.Done():
	}
	return source
}
