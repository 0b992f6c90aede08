package bpf

import (
	"errors"
	"fmt"
	"os"
	"sync"
)

// swapper is the stage from swapping.c, which all of a Meter's SFL points share. It
// is loaded for the first of them.
type swapper struct {
	// starting is taken before the lock of links, and mu after it.
	starting sync.Mutex
	started  bool

	mu      sync.Mutex
	closed  bool
	objects *swappingObjects
	indexes map[string]int
	names   map[string]*swapInterface
	claimed map[swappingSwapKey]bool
	// lastID numbers interfaces and synonyms.
	lastID uint32
}

// swapInterface is whichever interface has a name.
type swapInterface struct {
	id     uint32
	index  int // 0 while the kernel's map has none
	points int
	moves  uint64
}

func (s *swapper) start(entry *entryObjects, c *chain, l *links) error {
	s.starting.Lock()
	defer s.starting.Unlock()
	if s.started {
		return nil
	}
	o := new(swappingObjects)
	if err := loadStage(loadSwapping, o, entry); err != nil {
		return err
	}
	if err := c.add(&stage{egress: o.SwapSent, ingress: o.SwapReceived, next: o.NextStage}); err != nil {
		return errors.Join(err, o.Close())
	}
	s.mu.Lock()
	s.objects, s.names, s.claimed = o, map[string]*swapInterface{}, map[swappingSwapKey]bool{}
	s.mu.Unlock()
	l.onChange(func(indexes map[string]int) {
		_ = s.do(func() error { // a failure leaves an index of 0, which Read takes for a gap
			s.indexes = indexes
			return s.follow()
		})
	})
	s.started = true
	return nil
}

// do runs f under the lock that the methods below need.
func (s *swapper) do(f func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return os.ErrClosed
	}
	return f()
}

func (s *swapper) newID() uint32 {
	s.lastID++
	return s.lastID
}

// follow deletes before it adds, since two interfaces may have traded names.
func (s *swapper) follow() (err error) {
	for name, at := range s.names {
		if at.index != 0 && (at.points == 0 || at.index != s.indexes[name]) {
			err = errors.Join(err, s.objects.Interfaces.Delete(uint32(at.index)))
			at.index = 0
			at.moves++
		}
		if at.points == 0 {
			delete(s.names, name)
		}
	}
	for name, at := range s.names {
		if index := s.indexes[name]; index != at.index {
			if failure := s.objects.Interfaces.Put(uint32(index), at.id); failure != nil {
				err = errors.Join(err, fmt.Errorf("follow %s: %w", name, failure))
				continue
			}
			at.index = index
			at.moves++
		}
	}
	return err
}

// join counts one more point on an interface. The caller then calls follow.
func (s *swapper) join(name string) *swapInterface {
	if s.names[name] == nil {
		s.names[name] = &swapInterface{id: s.newID()}
	}
	s.names[name].points++
	return s.names[name]
}

func (s *swapper) close() error {
	s.starting.Lock()
	defer s.starting.Unlock()
	return s.do(func() error {
		s.closed = true
		if s.objects == nil {
			return nil
		}
		return s.objects.Close()
	})
}
