// Package host opens what every command that measures takes from its host: a log and a clock.
package host

import (
	"context"
	"io"
	"log/slog"
	"time"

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

// serviceWait is ample for a time service that is well, and is all that one that hangs can cost.
const serviceWait = 100 * time.Millisecond

// StartClock waits for the first poll, so that the first interval can have
// a delay and its bound. A Source that polls is an io.Closer.
func StartClock(ctx context.Context, h config.Host, services clock.Services, log *slog.Logger) clock.Source {
	switch {
	case h.TrustsClock():
		return clock.Operator()
	case h.NTP.Host != "":
		source := clock.StartNTP(h.NTP.String(), log)
		await(ctx, source.Ready())
		return source
	}
	ctx, cancel := context.WithTimeout(ctx, serviceWait)
	defer cancel()
	source := clock.StartAuto(services, log)
	await(ctx, source.Ready())
	return source
}

func await(ctx context.Context, ready <-chan struct{}) {
	select {
	case <-ready:
	case <-ctx.Done():
	}
}
