// Command describe writes man pages and shell completion from the programs' own
// command definitions, into DIR/man, DIR/bash, DIR/zsh and DIR/fish.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/flowpm/flowpm/internal/program/cli"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "describe:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) != 2 {
		return errors.New("usage: describe DIR VERSION")
	}
	dir, version := args[0], args[1]
	for _, app := range cli.Programs() {
		program := describeProgram(app)
		for name, text := range map[string]string{
			"man/" + program.name + ".1":     manPage(program, version),
			"bash/" + program.name:           bashCompletion(program),
			"zsh/_" + program.name:           zshCompletion(program),
			"fish/" + program.name + ".fish": fishCompletion(program),
		} {
			if err := write(filepath.Join(dir, name), text); err != nil {
				return err
			}
		}
	}
	return nil
}

func write(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(text), 0o644)
}
