package ipfpm

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// settleInterval is how often a stream's backlog is released. A batch goes one
// interval after its acknowledgement, since a collector's kernel acknowledges
// even what the collector is about to refuse.
const settleInterval = 500 * time.Millisecond

var errRefused = errors.New("its host refuses the port: is the MCP running?")

// sender serves an Exporter for the life of one link.
type sender struct {
	*Exporter
	link *link
	out  *writer
	// delivered is what the link had delivered at the last settling, in bytes.
	delivered int64
}

func newSender(e *Exporter, l *link) *sender {
	return &sender{Exporter: e, link: l, out: newWriter(e.catalog, e.config.Agent, l.datagrams, l.write)}
}

func (s *sender) run(ctx context.Context) error {
	refresh := time.NewTicker(s.config.Refresh)
	defer refresh.Stop()
	var settle <-chan time.Time
	if !s.link.datagrams {
		settle = time.Tick(settleInterval)
	}
	err := s.describe(true)
	for err == nil {
		select {
		case <-s.wake:
			err = s.round()
		case <-refresh.C:
			err = s.describe(s.link.datagrams)
		case <-settle:
			s.settle()
		case err = <-s.link.lost:
		case <-s.closing:
			return s.finish(ctx)
		}
	}
	return err
}

// describe sends the standing records, after the type records if asked.
func (s *sender) describe(withTypes bool) error {
	s.out.beginRound()
	if withTypes {
		for _, t := range s.catalog.typeRecords() {
			s.out.add(typeTemplate, t.Append(nil))
		}
		_ = s.out.flush() // the last flush returns any error
	}
	var r Record
	var id templateID
	var values []byte
	for _, r = range s.standingRecords() {
		r.Agent = cmp.Or(r.Agent, s.config.Agent)
		id, values = s.catalog.encode(values[:0], &r)
		s.out.add(id, values)
	}
	s.signal() // for the backlog of an earlier link
	return s.out.flush()
}

// round sends the backlog. It gives way after a while to run's other duties.
func (s *sender) round() error {
	const maxBatches = 256
	b := s.backlog.next()
	if b == nil {
		return nil
	}
	s.out.beginRound()
	for n := 0; b != nil && n < maxBatches; n, b = n+1, s.backlog.next() {
		for id, values := range b.all() {
			s.out.add(id, values)
		}
		if err := s.out.flush(); err != nil {
			return err
		}
		s.backlog.wrote(b, s.link.written())
		if s.link.datagrams {
			s.backlog.release(s.link.written())
		}
	}
	if b != nil {
		s.signal()
	}
	if s.link.datagrams {
		return s.noteRefusals()
	}
	return nil
}

// noteRefusals follows a UDP collector's absence, and describes the agent anew
// to one that has come back.
func (s *sender) noteRefusals() error {
	refused := s.link.refusedLately()
	wasConnected := s.connected.Swap(!refused)
	if refused {
		s.complain(errRefused)
		return nil
	}
	s.recovered()
	if !wasConnected {
		return s.describe(true)
	}
	return nil
}

func (s *sender) settle() {
	if s.delivered > 0 {
		s.recovered()
	}
	s.backlog.release(s.delivered)
	s.delivered = s.link.delivered()
}

func (s *sender) finish(ctx context.Context) error {
	for s.backlog.next() != nil && ctx.Err() == nil {
		if err := s.round(); err != nil {
			return err
		}
	}
	if s.link.shutDown() {
		select {
		case <-s.link.lost: //nolint:errcheck // any end will do
		case <-ctx.Done():
		}
	}
	return nil
}
