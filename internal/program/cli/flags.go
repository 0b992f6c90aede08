package cli

import (
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/internal/program/config"
)

// parsedValue adapts a Setter to the flag package. The library copies a value
// between a flag's aliases as text, so the text is kept.
type parsedValue struct {
	text string
	set  config.Setter
}

func (v *parsedValue) String() string { return v.text }

func (v *parsedValue) Set(text string) error {
	v.text = text
	return v.set(text)
}

// option is a flag with a value. Names are written "long" or "long,short", and
// usage gives the value's name in backquotes.
func option(names, usage string, set config.Setter) cli.Flag {
	all := strings.Split(names, ",")
	return &cli.GenericFlag{Name: all[0], Aliases: all[1:], Usage: usage, Value: &parsedValue{set: set}}
}

func toggle(name, usage string, to *bool) cli.Flag {
	return &cli.BoolFlag{Name: name, Usage: usage, Destination: to, DisableDefaultText: true}
}
