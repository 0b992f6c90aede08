// Package hosts tests the real programs on the hosts that people have: see
// "Real hosts" in docs/lab.md.
package hosts
