package fpm

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/udp"
)

// stampingSocket has timestamps for the packets that have left.
type stampingSocket struct {
	socket
	left map[udp.Tag]bool
}

func (s stampingSocket) SentAt(tag udp.Tag) (udp.Departure, bool) {
	return udp.Departure{Left: time.Unix(1, 0)}, s.left[tag]
}

// Three FMs do not leave at once, and the fifth does. No BR has been read by then.
func TestFMsThatOnlyWaitedInAQueueShowNoBlockage(t *testing.T) {
	for name, queued := range map[string]bool{"queued": true, "dropped": false} {
		script, sock := new(scriptedCut), stampingSocket{left: map[udp.Tag]bool{}}
		obs := observer{node: &node{host: script, clock: script}, counter: script}
		var s sender
		tag := func(seq uint64) udp.Tag { return udp.Tag{byte(seq)} }
		send := func(seq uint64, leaves bool) {
			sock.left[tag(seq)] = leaves
			s.departed(&departure{seq: seq, tag: tag(seq)}, nil, sock, &obs)
		}
		send(1, true)
		for seq := uint64(2); seq <= 4; seq++ {
			send(seq, false)
		}
		sock.left[tag(2)] = queued
		send(5, true)
		if blocked := obs.latest.Bypass != 0; blocked == queued {
			t.Errorf("%s: blocked is %v", name, blocked)
		}
	}
}
