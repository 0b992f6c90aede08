package fpm

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
)

// The Responder's default caps.
const (
	DefaultMaxSessions          = 16384
	DefaultMaxSessionsPerSource = 4096
)

// Policy says what a Responder grants. The zero value is safe.
type Policy struct {
	// The caps take their defaults when zero. A source is an IPv4 address or an IPv6 /64.
	MaxSessions, MaxSessionsPerSource int
	// MinInterval is asked of Initiators that offer a shorter one.
	MinInterval time.Duration
	// Allow, if not empty, lists all that is granted. If it is empty, a requester
	// with a key may ask about any flow, and one without only about flows that
	// have its own address at one end.
	Allow []Allowance
}

// Allowance lets requesters within Sources ask about flows whose two ends are
// each the requester, the Responder's own host, or within Prefixes.
type Allowance struct{ Sources, Prefixes []netip.Prefix }

// prepared returns a copy with the defaults filled in.
func (p Policy) prepared() (Policy, error) {
	if p.MaxSessions < 0 || p.MaxSessionsPerSource < 0 || p.MinInterval > MaxInterval {
		return p, errors.New("the caps on sessions cannot be negative, nor the least interval over an hour")
	}
	p.MaxSessions = cmp.Or(p.MaxSessions, DefaultMaxSessions)
	p.MaxSessionsPerSource = cmp.Or(p.MaxSessionsPerSource, DefaultMaxSessionsPerSource)
	p.MinInterval = max(p.MinInterval, MinInterval)
	p.Allow = slices.Clone(p.Allow)
	for i, a := range p.Allow {
		if len(a.Sources) == 0 || slices.Contains(a.Sources, netip.Prefix{}) || slices.Contains(a.Prefixes, netip.Prefix{}) {
			return p, errors.New("an allowance needs at least one source, and only valid prefixes")
		}
		p.Allow[i] = Allowance{Sources: slices.Clone(a.Sources), Prefixes: slices.Clone(a.Prefixes)}
	}
	return p, nil
}

// SetPolicy changes the policy of a running Responder. It ends the sessions that
// are no longer allowed; lower caps and a longer interval bind only new ones.
func (r *Responder) SetPolicy(policy Policy) error {
	policy, err := policy.prepared()
	if err != nil {
		return err
	}
	r.mu.Lock()
	r.policy = policy
	r.mu.Unlock()
	r.endSessions(func(s *responderSession) bool { return r.authorise(s) != nil })
	return nil
}

var (
	errNotOwnFlow = errors.New("the requester's address is at neither end of the flow, and it has no key or allowance")
	errNotListed  = errors.New("no allowance covers this requester and flow")
)

// authorise decides whether a session may stand. It goes by the flow as this end sees
// it, so nothing that a requester says of NAT widens what it may ask about. The caller
// holds r.mu.
func (r *Responder) authorise(s *responderSession) error {
	requester, src, dst := counters.Host(s.key.peer.Addr()), s.flow.Src, s.flow.Dst
	if len(r.policy.Allow) == 0 {
		if s.keyID != "" || requester == src || requester == dst {
			return nil
		}
		return errNotOwnFlow
	}
	for _, a := range r.policy.Allow {
		covered := func(end netip.Prefix) bool {
			return end == requester || within(a.Prefixes, end) || r.node.host.owns(only(end))
		}
		// Traffic between two of the Responder's own addresses needs a prefix.
		private := requester != src && requester != dst && !within(a.Prefixes, src) && !within(a.Prefixes, dst)
		if within(a.Sources, requester) && !private && covered(src) && covered(dst) {
			return nil
		}
	}
	return errNotListed
}

// within reports whether one of the prefixes holds the whole of another.
func within(prefixes []netip.Prefix, inner netip.Prefix) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Bits() <= inner.Bits() && p.Contains(inner.Addr()) })
}
