package main

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// command is a program, or one of its subcommands.
type command struct {
	name, summary, synopsis, description string
	flags                                []flag
	subcommands                          []command
}

type flag struct {
	spellings []string // with their dashes
	value     string   // the name of its value; empty if it takes none
	usage     string
}

func (f flag) takesFile() bool { return f.value == "FILE" }

func describeProgram(app *cli.App) command {
	program := command{app.Name, app.Usage, app.UsageText, app.Description, describeFlags(app.Flags), nil}
	for _, c := range app.VisibleCommands() {
		program.subcommands = append(program.subcommands,
			command{c.Name, c.Usage, c.UsageText, c.Description, describeFlags(c.Flags), nil})
	}
	return program
}

func describeFlags(defined []cli.Flag) (flags []flag) {
	for _, f := range slices.Concat(defined, []cli.Flag{cli.HelpFlag}) {
		flags = append(flags, describeFlag(f.(cli.DocGenerationFlag)))
	}
	return flags
}

// describeFlag finds the value's name where --help does: in backquotes.
func describeFlag(defined cli.DocGenerationFlag) flag {
	parts := strings.Split(defined.GetUsage(), "`")
	f := flag{usage: strings.Join(parts, "")}
	if defined.TakesValue() {
		f.value = "VALUE"
		if len(parts) > 2 {
			f.value = parts[1]
		}
	}
	for _, name := range defined.Names() {
		f.spellings = append(f.spellings, strings.Repeat("-", min(len(name), 2))+name)
	}
	return f
}
