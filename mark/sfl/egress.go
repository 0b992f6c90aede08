package sfl

import (
	"cmp"
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/internal/exchange/udp"
)

// EgressStats count the queries on an egress's synonyms.
type EgressStats struct {
	// Answered got a response, which for Refused was an error code.
	Answered, Refused atomic.Uint64
	// These got none: the return path was not allowed, the rate was exceeded, the
	// channel type is off or unsupported, or the message could not be read.
	Forbidden, Limited, Unsupported, Malformed atomic.Uint64
}

// RunEgress counts and answers. It returns nil once ctx ends. stats may be nil.
func RunEgress(ctx context.Context, config EgressConfig, host Host, stats *EgressStats) (err error) {
	if err := config.Validate(); err != nil {
		return err
	}
	host = host.withDefaults(config.Config)
	counter, timed, err := openPoint(config.Config, host, batchChannels, func(p Point) (Counter, error) {
		return host.DataPlane.OpenEgress(EgressPoint{p})
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, counter.Close()) }()
	r, err := newResponder(config, host, counter, timed, cmp.Or(stats, new(EgressStats)))
	if err != nil {
		return err
	}
	r.isLocal = new(udp.Addresses).Contains
	listener, err := gach.Listen(config.Interface)
	if err != nil {
		return err
	}
	paths := returnPaths{config: config.Config, inBand: make(map[bool]*gach.Sender)}
	defer paths.close()

	var watcher sync.WaitGroup
	defer watcher.Wait()
	running, stop := context.WithCancel(ctx)
	defer stop()
	watcher.Go(func() {
		defer listener.Close()
		watchLabelTable(running, config.Config, host.Logger)
	})
	host.Ready()
	err = r.serve(listener, &paths)
	if ctx.Err() == nil {
		return err
	}
	return nil
}

func (r *responder) serve(listener *gach.Listener, paths *returnPaths) error {
	for {
		in, err := listener.Receive()
		if err != nil {
			return err
		}
		out, ok := r.answer(in, time.Now())
		if ok {
			if err := paths.send(out, in.Tunnel.IsValid()); err != nil {
				r.log.Warn("cannot send a response", "error", err)
			}
		}
	}
}

// returnPaths opens each socket when a response first needs it.
type returnPaths struct {
	config Config
	socket *net.UDPConn
	inBand map[bool]*gach.Sender // by whether it sends in UDP
}

func (p *returnPaths) send(out response, tunnelled bool) (err error) {
	if !out.to.IsValid() {
		return p.sendInBand(out, tunnelled)
	}
	if p.socket == nil {
		p.socket, err = net.ListenUDP("udp", nil)
		if err != nil {
			return err
		}
	}
	_, err = p.socket.WriteToUDPAddrPort(out.packet.Message, out.to)
	return err
}

func (p *returnPaths) sendInBand(out response, tunnelled bool) error {
	if p.inBand[tunnelled] == nil {
		sender, err := gach.Dial(gach.Path{Interface: p.config.Interface, NextHop: p.config.NextHop, UDP: tunnelled})
		if err != nil {
			return err
		}
		p.inBand[tunnelled] = sender
	}
	_, err := p.inBand[tunnelled].Send(out.packet)
	return err
}

func (p *returnPaths) close() {
	if p.socket != nil {
		_ = p.socket.Close()
	}
	for _, sender := range p.inBand {
		_ = sender.Close()
	}
}
