// Command fpm-responder counts flows for FPM Initiators, and answers their measurements.
package main

import (
	"os"

	"github.com/flowpm/flowpm/internal/count/dataplane/kernel"
	"github.com/flowpm/flowpm/internal/program/cli"
)

func main() { os.Exit(cli.Responder(os.Args, kernel.Host())) }
