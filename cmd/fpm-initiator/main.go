// Command fpm-initiator measures the loss and delay of a real flow, against an FPM Responder.
package main

import (
	"os"

	"github.com/flowpm/flowpm/internal/count/dataplane/kernel"
	"github.com/flowpm/flowpm/internal/program/cli"
)

func main() { os.Exit(cli.Initiator(os.Args, kernel.Host())) }
