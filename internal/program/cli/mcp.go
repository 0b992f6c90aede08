package cli

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/internal/program/daemon"
)

const mcpHelp = `Collects the IPFIX reports of marking agents, and gives each flow's loss and
delay, hop by hop. It needs no privilege, and a file with an [mcp] section.
SIGHUP reads the file again. A flag overrides the file.

It prints a flow's changes of status and of bad hop; with --json or --verbose,
every interval.

Examples:
   fpm-mcp --config /etc/flowpm/mcp.toml --check-config
   fpm-mcp --config /etc/flowpm/mcp.toml --http 9642 --json

Exit status: 0 stopped cleanly, 1 could not serve, 2 usage or configuration.`

func mcpApp(env environment) *cli.App {
	o := &daemonOptions{needsMCP: true}
	return &cli.App{
		Name:            "fpm-mcp",
		Usage:           "the Measurement Control Point for marked flows",
		UsageText:       "fpm-mcp --config FILE [flags]",
		Description:     mcpHelp,
		HideHelpCommand: true,
		Flags:           slices.Concat(o.fileFlags(), o.clockFlags(), o.outputFlags(daemonJSONUsage)),
		Action: func(c *cli.Context) error {
			return o.runFile(c, env, "an [mcp] section", daemon.History, daemon.ClusteredMCP(env.cluster))
		},
	}
}
