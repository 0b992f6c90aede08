// Package resolve turns the names in a configuration into addresses: once, or
// for as long as flows use them.
package resolve

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
)

const lookupTimeout = 15 * time.Second

// Lookup is net.Resolver's LookupNetIP.
type Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)

// Endpoint returns e's addresses, at least one, in the resolver's order.
func Endpoint(ctx context.Context, lookup Lookup, e config.Endpoint, f config.Family) ([]netip.AddrPort, error) {
	addrs, err := addresses(ctx, lookup, e.Host, f)
	found := make([]netip.AddrPort, len(addrs))
	for i, addr := range addrs {
		found[i] = netip.AddrPortFrom(addr, e.Port)
	}
	return found, err
}

func addresses(ctx context.Context, lookup Lookup, host string, f config.Family) ([]netip.Addr, error) {
	e := config.Endpoint{Host: host}
	if addr, ok := e.Literal(); ok {
		if err := e.Suits(f); err != nil {
			return nil, err
		}
		return []netip.Addr{addr}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addrs, err := lookup(ctx, string(f), host)
	if err == nil && len(addrs) == 0 {
		err = errors.New("it has no address")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot resolve %s: %w; check the name, or give an address", host, err)
	}
	var found []netip.Addr
	for _, addr := range addrs {
		if !slices.Contains(found, addr.Unmap()) {
			found = append(found, addr.Unmap())
		}
	}
	return found, nil
}
