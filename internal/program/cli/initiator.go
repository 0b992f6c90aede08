package cli

import "github.com/urfave/cli/v2"

const initiatorHelp = `Tells what the network does to an application's own packets. Start
fpm-responder on the far host first. Both need root or CAP_NET_ADMIN;
eBPF, which counts TCP's packets, also needs CAP_BPF and CAP_PERFMON.

Examples:
   fpm-initiator run --dport 9000 198.51.100.1
   fpm-initiator check --dport 9000 -w loss=0.1% -c loss=1% 198.51.100.1
   fpm-initiator serve --config flows.toml
   fpm-initiator run --help`

func initiatorApp(env environment) *cli.App {
	return &cli.App{
		Name:        "fpm-initiator",
		Usage:       "measure the loss and delay of a real flow",
		UsageText:   "fpm-initiator COMMAND [flags]",
		Description: initiatorHelp,
		Commands:    []*cli.Command{runCommand(env), checkCommand(env), serveCommand(env)},
		Action: func(c *cli.Context) error {
			if c.Args().Present() {
				return usagef("unknown command %q: to measure, use 'fpm-initiator run HOST'", c.Args().First())
			}
			return usagef("no command given: to measure, use 'fpm-initiator run HOST'")
		},
	}
}
