package cli

import (
	"regexp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// misplacedFlags says what to type if a command's flags come with no command before them.
func misplacedFlags(app *cli.App, args []string) error {
	if len(app.Commands) == 0 || len(args) < 2 || args[1] == "help" || app.Command(args[1]) != nil {
		return nil
	}
	// A word with a dot or a colon is a host. Any other may be a command that was mistyped.
	hostFirst := !strings.HasPrefix(args[1], "-") && strings.ContainsAny(args[1], ".:")
	for _, command := range app.Commands {
		if at := slices.Index(args, command.Name); at > 1 && !takesValue(command.Flags, flagName(args[at-1])) && knows(command, args[1]) {
			return usagef("the command comes first: type %s", commandLine(app, command, slices.Concat(args[1:at], args[at+1:])))
		}
	}
	var best *cli.Command
	most := 0
	for _, command := range app.Commands {
		known := len(slices.DeleteFunc(slices.Clone(args[1:]), func(arg string) bool { return !knows(command, arg) }))
		if known > most && (hostFirst || knows(command, args[1])) {
			best, most = command, known
		}
	}
	if best == nil {
		return nil
	}
	return usagef("no command given: type %s", commandLine(app, best, args[1:]))
}

func flagName(arg string) string { return strings.TrimLeft(arg, "-") }

// knows reports whether arg is one of a command's flags, other than those that need no command.
func knows(command *cli.Command, arg string) bool {
	name, _, _ := strings.Cut(flagName(arg), "=")
	return strings.HasPrefix(arg, "-") && !slices.Contains([]string{"version", "help", "h"}, name) &&
		slices.ContainsFunc(command.Flags, func(f cli.Flag) bool { return slices.Contains(f.Names(), name) })
}

// shellWord matches what a shell passes on as it is.
var shellWord = regexp.MustCompile(`^[\pL\pN%+,./:=@_-]+$`)

func commandLine(app *cli.App, command *cli.Command, args []string) string {
	words := []string{app.Name, command.Name}
	for _, arg := range args {
		if !shellWord.MatchString(arg) {
			arg = "'" + strings.ReplaceAll(arg, "'", `'\''`) + "'"
		}
		words = append(words, arg)
	}
	return strings.Join(words, " ")
}
