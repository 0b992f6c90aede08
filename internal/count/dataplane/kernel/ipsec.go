package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/dataplane"
)

// policyLifetime lets thousands of flows that start together share one dump.
const policyLifetime = time.Second

// policy is an xfrm policy that transforms packets.
type policy struct {
	selector nl.XfrmSelector
	// templates say what each packet is put into.
	templates []nl.XfrmUserTmpl
}

type policyCache struct {
	mu       sync.Mutex
	policies []policy
	read     time.Time
}

// protection heeds neither priorities, marks nor interfaces, and so errs toward more.
func (c *policyCache) protection(flow counters.Flow) (most dataplane.Protection, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) > policyLifetime {
		policies, err := dumpPolicies()
		if err != nil {
			return most, fmt.Errorf("list the IPsec policies: %w", err)
		}
		c.policies, c.read = policies, time.Now()
	}
	for i := range c.policies {
		most = max(most, c.policies[i].protection(flow))
	}
	return most, nil
}

// dumpPolicies avoids netlink.XfrmPolicyList, which drops port masks and takes an
// IPv6 address that ends in twelve zero bytes for IPv4.
func dumpPolicies() (policies []policy, _ error) {
	messages, err := nl.NewNetlinkRequest(nl.XFRM_MSG_GETPOLICY, unix.NLM_F_DUMP).Execute(unix.NETLINK_XFRM, nl.XFRM_MSG_NEWPOLICY)
	if errors.Is(err, unix.EPROTONOSUPPORT) { // a kernel without IPsec
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for _, m := range messages {
		attributes, err := nl.ParseRouteAttr(m[nl.SizeofXfrmUserpolicyInfo:])
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(attributes, func(a syscall.NetlinkRouteAttr) bool { return a.Attr.Type == nl.XFRMA_TMPL })
		if i < 0 {
			continue
		}
		p := policy{selector: nl.DeserializeXfrmUserpolicyInfo(m).Sel}
		for template := range slices.Chunk(attributes[i].Value, nl.SizeofXfrmUserTmpl) {
			p.templates = append(p.templates, *nl.DeserializeXfrmUserTmpl(template))
		}
		policies = append(policies, p)
	}
	return policies, nil
}

func address(a nl.XfrmAddress, family uint16) netip.Addr {
	if family == unix.AF_INET {
		return netip.AddrFrom4([4]byte(a[:4]))
	}
	return netip.AddrFrom16(a)
}

func (p *policy) protection(f counters.Flow) dataplane.Protection {
	if !overlaps(&p.selector, f) {
		return dataplane.Clear
	}
	const transportMode = 0
	inPlace := func(t nl.XfrmUserTmpl) bool {
		return t.Mode == transportMode || f.Src.Contains(address(t.Saddr, t.Family)) && f.Dst.Contains(address(t.XfrmId.Daddr, t.Family))
	}
	if f.AnyProto && !f.HasPorts() && slices.ContainsFunc(p.templates, inPlace) {
		return dataplane.EncryptedInPlace
	}
	return dataplane.Encrypted
}

func overlaps(s *nl.XfrmSelector, f counters.Flow) bool {
	prefix := func(a nl.XfrmAddress, bits uint8) netip.Prefix {
		return netip.PrefixFrom(address(a, s.Family), int(bits))
	}
	// A mask is taken for the range from its least port to its greatest.
	admits := func(set counters.Ports, port, mask uint16) bool {
		first, last := nl.Swap16(port&mask), nl.Swap16(port|^mask)
		return set.IsZero() || slices.ContainsFunc(set.Ranges(), func(r counters.PortRange) bool { return r.First <= last && first <= r.Last })
	}
	src, dst := f.Ports()
	return prefix(s.Saddr, s.PrefixlenS).Overlaps(f.Src) && prefix(s.Daddr, s.PrefixlenD).Overlaps(f.Dst) &&
		(s.Proto == 0 || f.Carries(counters.Protocol(s.Proto))) &&
		admits(src, s.Sport, s.SportMask) && admits(dst, s.Dport, s.DportMask)
}
