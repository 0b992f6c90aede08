package lab

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Capture is a port's own account of what arrives, in the order in which its host takes
// it in, just ahead of any data plane. A lane's order need not be that one: a veth
// queues each frame on the sender's processor, and a busy one may be overtaken.
type Capture struct {
	observe func(Packet)

	mu sync.Mutex
	in *ring // nil once closed
}

// Capture has f called for each frame that arrives, until the lab closes. The packet's
// bytes are valid only during the call.
func (p *Port) Capture(f func(Packet)) (*Capture, error) {
	c := &Capture{observe: f}
	err := p.Host.Do(func() (err error) {
		c.in, err = openRing(p.Name, unix.ETH_P_ALL)
		return err
	})
	if err != nil {
		return nil, err
	}
	p.Host.lab.closers = append(p.Host.lab.closers, c.close)
	go func() {
		for c.read() {
			time.Sleep(longestNap)
		}
	}()
	return c, nil
}

// read passes on the frames that wait, and reports whether more may come.
func (c *Capture) read() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.in != nil && c.in.holdsOver(0) {
		raw, _, _ := c.in.peek()
		c.observe(parsePacket(raw[vnetHeader:]))
		c.in.release()
	}
	return c.in != nil
}

// Drain passes on every frame so far. It fails if any found no room.
func (c *Capture) Drain() error {
	if !c.read() {
		return errors.New("the capture is closed")
	}
	missed, err := c.in.overflowed()
	if missed > 0 {
		return fmt.Errorf("the capture missed %d frames: send slower", missed)
	}
	return err
}

func (c *Capture) close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	in := c.in
	c.in = nil
	return in.close()
}
