package cli

import (
	"fmt"
	"math"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/daemon"
)

const responderHelp = `Counts the flows that Initiators ask about, and answers their FM packets.
Needs root or CAP_NET_ADMIN, and for eBPF also CAP_BPF and CAP_PERFMON.
Logs go to standard error. SIGHUP reads the
configuration and the keys again. With [agent] and [[mark]] in the file it is
also a marking agent, and with [mcp] their Measurement Control Point.
With [[sfl]], which needs CAP_NET_RAW, it is an end of a measured MPLS LSP.

Examples:
   fpm-responder
   fpm-responder --listen 198.51.100.1:8642 --ntp 192.0.2.123
   fpm-responder -6 --interface eth1 --max-sessions-per-source 8
   fpm-responder --config /etc/flowpm/responder.toml --http 9642

Exit status: 0 stopped cleanly, 1 could not serve, 2 usage or configuration.`

func responderApp(env environment) *cli.App {
	o := new(daemonOptions)
	return &cli.App{
		Name:            "fpm-responder",
		Usage:           "the far end of a flow measurement",
		UsageText:       "fpm-responder [flags]",
		Description:     responderHelp,
		HideHelpCommand: true,
		Flags:           append(responderFlags(&o.responder), o.flags("print records and logs in JSON Lines")...),
		Action: func(c *cli.Context) error {
			if c.Args().Present() {
				return usagef("unexpected argument %q: give an address with --listen", c.Args().First())
			}
			return o.run(c, env, daemon.History, daemon.Responder, daemon.MCP, daemon.Agent, daemon.SFL)
		},
	}
}

func responderFlags(r *config.Responder) []cli.Flag {
	return []cli.Flag{
		option("listen", fmt.Sprintf("serve on `ADDR`: HOST, HOST:PORT or PORT (default: every address, port %d)", fpm.DefaultPort),
			config.SetListen(&r.Listen, fpm.DefaultPort)),
		option("max-sessions", fmt.Sprintf("serve at most `N` sessions (default: %d)", fpm.DefaultMaxSessions),
			config.SetNumber(&r.MaxSessions, math.MaxInt32)),
		option("max-sessions-per-source",
			fmt.Sprintf("serve at most `N` sessions for one address (default: %d)", fpm.DefaultMaxSessionsPerSource),
			config.SetNumber(&r.MaxSessionsPerSource, math.MaxInt32)),
		option("min-interval", fmt.Sprintf("grant no interval shorter than `TIME` (default: %s)", fpm.MinInterval),
			config.SetInterval(&r.MinInterval)),
	}
}
