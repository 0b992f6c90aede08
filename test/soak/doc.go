// Package soak holds one test, which runs all three methods on the real daemons
// through a seeded series of faults. scripts/soak runs it for longer.
package soak
