package main

import (
	"context"
	"fmt"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

func activeStage(ctx context.Context, s *showcase) (*lab.Host, error) {
	for _, link := range s.path.Outbound {
		far, err := startDaemon(s.path, link.B.Host, "", responder)
		if err != nil {
			return nil, err
		}
		far.background()
	}
	var config string
	for i, name := range s.names {
		config += fmt.Sprintf("[[flow]]\nname = %q\nresponder = %q\nproto = \"udp\"\ndport = %d\n%s",
			name, s.receiver(i).Addr(lab.IPv4), s.port(i), thresholds)
	}
	near, err := startDaemon(s.path, s.path.A, config, initiator, "serve", "--http", daemonHTTP)
	if err != nil {
		return nil, err
	}
	return s.path.A, s.awaitCounting(ctx, near)
}

// markStage has agent 1 on the sender, 2 and the MCP on the
// router, and 3 and 4 on the receivers.
func markStage(ctx context.Context, s *showcase) (*lab.Host, error) {
	hosts := []*lab.Host{1: s.path.A, s.path.Middle, s.receiver(0), s.receiver(1)}
	sections := make([]string, len(hosts))
	plan := "[mcp]\nlisten = \":4739\"\n"
	for i, name := range s.names {
		flow := lab.Marking{Port: s.port(i), Family: lab.IPv4, LossBit: "dscp0", Delay: "single", DelayBit: "dscp1"}
		last := 3 + min(i, 1)
		for id, role := range map[int]string{1: "upstream", 2: "transit", last: "downstream"} {
			sections[id] += flow.Section(role)
		}
		plan += fmt.Sprintf("[[mcp.flow]]\nid = %d\nname = %q\nupstream = [1]\ntransit = [2]\ndownstream = [%d]\n%s",
			flow.Port, name, last, thresholds)
	}
	mcp, err := startDaemon(s.path, s.path.Middle, lab.AgentSection(2, s.path.Middle)+sections[2]+plan, responder, "--http", daemonHTTP)
	if err != nil {
		return nil, suggestRoot(err)
	}
	for _, id := range []int{4, 3, 1} {
		agent, err := startDaemon(s.path, hosts[id], lab.AgentSection(id, s.path.Middle)+sections[id], responder)
		if err != nil {
			return nil, suggestRoot(err)
		}
		agent.background()
	}
	return s.path.Middle, s.awaitCounting(ctx, mcp)
}

// awaitCounting reads a daemon's records until every flow has been idle, and
// from then on only its complaints.
func (s *showcase) awaitCounting(ctx context.Context, p *program) error {
	if err := p.awaitIdle(ctx, len(s.names)); err != nil {
		return err
	}
	p.background()
	return nil
}
