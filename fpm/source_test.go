package fpm

import (
	"net/netip"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/sockets"
	"github.com/flowpm/flowpm/internal/count/topology"
)

// A simulated host has one address, and never changes it.
func (h *simHost) source(counters.Flow, netip.AddrPort) (netip.Addr, error) { return h.addr, nil }
func (*simHost) parts(counters.Flow, path) bool                             { return false }
func (*simHost) edition() topology.Edition                                  { return 1 }
func (*simHost) programSockets() *sockets.Table                             { return nil }
func (*simHost) close()                                                     {}
