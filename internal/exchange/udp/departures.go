package udp

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/mmsg"
)

// Tag identifies a sent packet by its last bytes. The kernel returns the packet
// with its timestamp, under link and tunnel headers of unknown length; and its
// own packet counter cannot be followed across failed sends.
type Tag [12]byte

// TagOf returns the tag of a payload at least as long as a Tag. Packets that
// ask for a timestamp must differ in theirs.
func TagOf(payload []byte) Tag { return Tag(payload[len(payload)-len(Tag{}):]) }

// Departure is how a packet left, by the wall clock.
type Departure struct {
	// Queued is when the kernel put it into the host's first queue; zero if unknown.
	Queued time.Time
	// Left is when the kernel handed it to the driver.
	Left time.Time
}

// generationSize bounds the timestamps that nobody has asked for yet.
const generationSize = 1 << 14

// departures holds transmit timestamps between the socket's error queue and SentAt.
type departures struct {
	mu            sync.Mutex
	recent, older map[Tag]Departure
	drain         func(fd uintptr)
	queue         *mmsg.Reader
}

func (d *departures) init() {
	d.recent, d.older = map[Tag]Departure{}, map[Tag]Departure{}
	d.drain = d.drainQueue // bound once, so that SentAt does not allocate
	// Each packet of a batch has two timestamps, and room for one more shows that there are no others.
	d.queue = mmsg.NewReader(2*BatchSize+1, 2*maxPayload, controlSize)
}

// SentAt returns a packet's Departure, once.
// It never waits: a packet that is still queued has no time yet, and an
// encrypted one never has. Call it after each stamped packet, since waiting
// timestamps take room in the receive buffer.
func (c *Conn) SentAt(tag Tag) (Departure, bool) {
	d := &c.departures
	d.mu.Lock()
	defer d.mu.Unlock()
	if found, ok := d.take(tag); ok { // an earlier call has read the whole batch's
		return found, true
	}
	_ = c.raw.Control(d.drain) // fails only once the socket is closed
	return d.take(tag)
}

func (d *departures) take(tag Tag) (Departure, bool) {
	for _, generation := range [...]map[Tag]Departure{d.older, d.recent} {
		if found := generation[tag]; !found.Left.IsZero() {
			delete(generation, tag)
			return found, true
		}
	}
	return Departure{}, false
}

func (d *departures) drainQueue(fd uintptr) {
	for more := true; more; {
		n, _ := d.queue.Read(int(fd), d.queue.Room(), unix.MSG_ERRQUEUE) // an empty queue is an error
		for i := range n {
			packet, control := d.queue.Datagram(i)
			var looped Datagram
			parseControl(control, &looped)
			if looped.Stamped && len(packet) >= len(Tag{}) {
				d.record(TagOf(packet), looped.At, stampsQueueing(control))
			}
		}
		more = n == d.queue.Room()
	}
}

// record keeps a packet's first timestamp of each kind: stacked devices give one each.
func (d *departures) record(tag Tag, at time.Time, queueing bool) {
	known, ok := d.recent[tag]
	if !ok && len(d.recent) >= generationSize {
		clear(d.older)
		d.recent, d.older = d.older, d.recent
	}
	switch {
	case !known.Left.IsZero():
	case !queueing:
		known.Left = at
	case known.Queued.IsZero():
		known.Queued = at
	}
	d.recent[tag] = known
}
