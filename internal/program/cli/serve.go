package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/daemon"
	"github.com/flowpm/flowpm/internal/program/textfile"
)

const serveHelp = `Measures every [[flow]] of a configuration file until it is stopped, and tries
again whatever fails. SIGHUP reads the file and the keys again, and leaves
unchanged flows alone. A flag overrides the file. With [agent] and [[mark]] it
is also a marking agent, and with [mcp] their Measurement Control Point.
With [[sfl]] it measures an MPLS LSP, as its ingress or its egress.

It prints a flow's changes of status and its summary; with --json or --verbose,
every interval.

Examples:
   fpm-initiator serve --config /etc/flowpm/initiator.toml --check-config
   fpm-initiator serve --config /etc/flowpm/initiator.toml --http 9642 --json

Exit status: 0 stopped cleanly, 1 could not serve, 2 usage or configuration.`

const daemonJSONUsage = "print every interval, alarm and summary, and the logs, in JSON Lines"

func serveCommand(env environment) *cli.Command {
	o := new(daemonOptions)
	return &cli.Command{
		Name:        "serve",
		Usage:       "measure the flows of a configuration file, as a daemon",
		UsageText:   "fpm-initiator serve --config FILE [flags]",
		Description: serveHelp,
		Flags:       o.flags(daemonJSONUsage),
		Action: func(c *cli.Context) error {
			return o.runFile(c, env, "[[flow]], [[mark]], [[sfl]] or [mcp] sections", daemon.History, daemon.Flows, daemon.MCP, daemon.Agent, daemon.SFL)
		},
	}
}

// daemonOptions are the flags of every daemon.
type daemonOptions struct {
	hostOptions
	path, http string
	httpFiles  config.HTTPFiles
	checkOnly  bool
	reload     bool
	responder  config.Responder
	// needsMCP refuses a file that would leave fpm-mcp nothing to do.
	needsMCP bool
}

func (o *daemonOptions) flags(jsonUsage string) []cli.Flag {
	return append(o.fileFlags(), o.hostOptions.flags(jsonUsage)...)
}

func (o *daemonOptions) fileFlags() []cli.Flag {
	return []cli.Flag{
		option("config", "read the TOML configuration in `FILE`", config.SetText(&o.path)),
		toggle("check-config", "check the configuration and the files that it names, and exit", &o.checkOnly),
		toggle("reload", "have the daemon at $FLOWPM_RELOAD_SOCKET reload, and fail if that fails", &o.reload),
		option("http", "serve the page, /metrics, /healthz and /api/v1 on `ADDR`; a bare port is on loopback", config.SetHTTP(&o.http)),
		option("http-tls-cert", "serve HTTPS, with the PEM certificate chain in `FILE`", config.SetText(&o.httpFiles.Cert)),
		option("http-tls-key", "read that certificate's PEM key from `FILE`", config.SetText(&o.httpFiles.Key)),
		option("http-token-file", "ask HTTP clients for the token in `FILE`, except at /healthz", config.SetText(&o.httpFiles.Token)),
	}
}

// runFile is run for a daemon that needs a file, with the given contents.
func (o *daemonOptions) runFile(c *cli.Context, env environment, contents string, features ...daemon.Feature) error {
	if c.Args().Present() {
		return usagef("unexpected argument %q: name the file with --config", c.Args().First())
	}
	if o.path == "" && !o.reload {
		return usagef("no configuration given: name a file that has %s with --config", contents)
	}
	return o.run(c, env, features...)
}

func (o *daemonOptions) run(c *cli.Context, env environment, features ...daemon.Feature) error {
	if err := o.validate(); err != nil {
		return err
	}
	if o.reload {
		if o.checkOnly {
			return usagef("--reload and --check-config exclude each other: a reload checks the file itself")
		}
		return daemon.RequestReload(c.Context)
	}
	reloads := make(chan os.Signal, 1)
	signal.Notify(reloads, syscall.SIGHUP)
	defer signal.Stop(reloads)
	p := daemon.Program{
		Version: version(), Features: features, Reloads: reloads,
		Load:   func() (*config.File, error) { return o.load(c) },
		Stdout: env.stdout, Stderr: env.stderr, Planes: env.planes, Lookup: env.lookup, TimeServices: env.timeServices,
	}
	var err error
	if o.checkOnly {
		err = p.Check()
	} else {
		err = p.Run(c.Context)
	}
	if o.checkOnly && err == nil {
		fmt.Fprintln(env.stderr, "the configuration is valid")
	}
	if errors.As(err, new(*textfile.Error)) {
		return usageError{err}
	}
	return err
}

// load reads the file, if one is named, and lays the flags over it.
func (o *daemonOptions) load(c *cli.Context) (f *config.File, err error) {
	f = new(config.File)
	if o.path != "" {
		f, err = config.Load(o.path)
		if err != nil {
			return nil, err
		}
	}
	if o.needsMCP && len(f.MCP.Listen) == 0 {
		return nil, usagef("%s has no [mcp] section: add a line that says [mcp]", o.path)
	}
	flags := o.settings()
	f.Family = cmp.Or(flags.Family, f.Family)
	f.Interface = cmp.Or(flags.Interface, f.Interface)
	f.Dataplane = cmp.Or(flags.Dataplane, f.Dataplane)
	f.KeyFile = cmp.Or(flags.KeyFile, f.KeyFile)
	f.HTTP = cmp.Or(o.http, f.HTTP)
	f.HTTPFiles.Cert = cmp.Or(o.httpFiles.Cert, f.HTTPFiles.Cert)
	f.HTTPFiles.Key = cmp.Or(o.httpFiles.Key, f.HTTPFiles.Key)
	f.HTTPFiles.Token = cmp.Or(o.httpFiles.Token, f.HTTPFiles.Token)
	if c.IsSet("clock") || c.IsSet("ntp") { // together they choose one source of time
		f.Clock, f.NTP = flags.Clock, flags.NTP
	}
	if c.IsSet("json") {
		f.JSON = flags.JSON
	}
	if c.IsSet("verbose") {
		f.Verbose = flags.Verbose
	}
	f.Responder.Override(o.responder)
	if err := f.Validate(o.path); err != nil {
		return nil, usageError{err}
	}
	return f, nil
}
