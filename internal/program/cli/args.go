package cli

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// arrange lets flags follow operands, where the library would take them for
// more operands. It also names the program and command that args invoke.
func arrange(app *cli.App, args []string) (arranged []string, invoked string) {
	if len(args) < 2 {
		return []string{app.Name}, app.Name
	}
	command := app.Command(args[1])
	if command == nil {
		return args, app.Name
	}
	return slices.Concat(args[:2], flagsFirst(command.Flags, args[2:])), app.Name + " " + command.Name
}

func flagsFirst(known []cli.Flag, args []string) []string {
	var flags, operands []string
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "--":
			operands, i = append(operands, args[i+1:]...), len(args)
		case len(arg) < 2 || arg[0] != '-':
			operands = append(operands, arg)
		case arg == "-h" || arg == "--help":
			return []string{arg} // the library would take an operand for a help topic
		case !takesValue(known, strings.TrimLeft(arg, "-")):
			flags = append(flags, arg)
		case i+1 == len(args):
			return append(flags, arg) // the parser will say that its value is missing
		default:
			flags, i = append(flags, arg, args[i+1]), i+1
		}
	}
	return slices.Concat(flags, []string{"--"}, operands)
}

func takesValue(known []cli.Flag, name string) bool {
	return slices.ContainsFunc(known, func(f cli.Flag) bool {
		described, ok := f.(cli.DocGenerationFlag)
		return ok && described.TakesValue() && slices.Contains(f.Names(), name)
	})
}

// repeatedFlags names the command's flags whose earlier values a later one replaces.
func repeatedFlags(c *cli.Context) (repeated []string) {
	// The parent's arguments are the command's name and its own, as arranged.
	args, given := c.Lineage()[1].Args().Tail(), map[string]int{}
	for i := 0; i < len(args) && args[i] != "--"; i++ {
		name, _, hasValue := strings.Cut(strings.TrimLeft(args[i], "-"), "=")
		if !takesValue(c.Command.Flags, name) {
			continue
		}
		if !hasValue {
			i++
		}
		given[name]++
	}
	for _, f := range c.Command.Flags {
		times := 0
		for _, name := range f.Names() {
			times += given[name]
		}
		// Thresholds add up when they are repeated.
		if name := f.Names()[0]; times > 1 && name != "warning" && name != "critical" {
			repeated = append(repeated, name)
		}
	}
	return repeated
}

// longFlag finds a long name where the flag package writes it with one dash.
var longFlag = regexp.MustCompile(`(flag|defined:|argument:) -([a-z][a-z-]+)`)

func onUsageError(_ *cli.Context, err error, _ bool) error {
	return usageError{errors.New(longFlag.ReplaceAllString(err.Error(), "$1 --$2"))}
}
