// Command fpm-mcp turns marking agents' reports into loss and delay.
package main

import (
	"os"

	"github.com/flowpm/flowpm/internal/compare/cluster"
	"github.com/flowpm/flowpm/internal/program/cli"
)

func main() { os.Exit(cli.MCP(os.Args, cluster.Join, cluster.CheckCredentials)) }
