package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

const markRate = 1000 // packets a second, from each sender

var video = lab.Marking{Port: appPort, Family: lab.IPv4, LossBit: "dscp0"}

const markIntroduction = `Two senders each send %d UDP packets a second to one receiver. No packet is added to measure them.

  agent 1, sender ---+
                     +--- agent 3, router --- agent 4, receiver and MCP
  agent 2, sender ---+

The agents first wait for a whole period.

`

const mcpSection = `[mcp]
listen = ":4739"
[[mcp.flow]]
id = %d
name = "video"
upstream = [1, 2]
transit = [3]
downstream = [4]
`

// markDemo measures one UDP flow from two senders, hop by hop.
func markDemo(ctx context.Context, duration time.Duration) error {
	path, err := lab.NewPath(lab.Star(2, 1))
	if err != nil {
		return err
	}
	defer path.Close()
	book := newMarkBook(path)
	mcp, err := startAgents(path)
	if err != nil {
		return suggestRoot(err)
	}
	fmt.Fprintf(screen, markIntroduction, markRate)
	return audit(ctx, book, mcp, func() error { return sendVideo(ctx, path, duration) })
}

// startAgents starts the receiving application and the daemons, and returns the one with the MCP.
func startAgents(path *lab.Path) (mcp *program, err error) {
	if _, err := path.B.SinkUDP(path.B.AddrPort(lab.IPv4, appPort)); err != nil {
		return nil, err
	}
	mcp, err = startAgent(path, path.B, 4, video.Section("downstream")+fmt.Sprintf(mcpSection, video.Port))
	if err != nil {
		return nil, err
	}
	for _, agent := range []struct {
		id   int
		host *lab.Host
		role string
	}{{3, path.Middle, "transit"}, {2, path.Inbound[1].A.Host, "upstream"}, {1, path.Inbound[0].A.Host, "upstream"}} {
		p, err := startAgent(path, agent.host, agent.id, video.Section(agent.role))
		if err != nil {
			return nil, err
		}
		p.background()
	}
	return mcp, nil
}

func startAgent(path *lab.Path, h *lab.Host, id int, sections string) (*program, error) {
	return startDaemon(path, h, lab.AgentSection(id, path.B)+sections, responder)
}

// sendVideo returns when the last packet has left the links.
func sendVideo(ctx context.Context, path *lab.Path, duration time.Duration) error {
	last := path.Outbound[0]
	last.Forward.Set(lab.Faults{Delay: goodDelay}, lab.Business)
	defer time.AfterFunc(duration/2, func() { turnBad("a link", last.Forward) }).Stop()
	flow := lab.UDPFlow{
		To: path.B.AddrPort(lab.IPv4, appPort), Packets: int(duration.Seconds() * markRate), Rate: markRate, Size: appSize,
	}
	ended := make(chan error)
	for _, link := range path.Inbound {
		go func() {
			_, err := link.A.Host.SendUDP(ctx, flow)
			ended <- drained(err, link)
		}()
	}
	var err error
	for range path.Inbound {
		err = errors.Join(err, <-ended)
	}
	return errors.Join(err, last.Drain())
}
