package cli

import "github.com/urfave/cli/v2"

// Programs returns the definitions that man pages and shell completion are
// made from. They are for reading, and cannot be run.
func Programs() []*cli.App {
	var env environment
	programs := []*cli.App{
		initiatorApp(env),
		responderApp(env),
		mcpApp(env),
	}
	for _, app := range programs {
		prepare(app, env)
	}
	return programs
}
