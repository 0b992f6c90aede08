package lab

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
)

// socket is a line of a table in /proc/net, in that table's hexadecimal.
type socket struct{ local, state string }

// AwaitQuietTCP waits until no connection of the host's can retransmit.
func (h *Host) AwaitQuietTCP() error {
	const timeWait, listening = "06", "0A"
	return h.awaitNone("a TCP connection did not end", "tcp", func(s socket) bool {
		return s.state != timeWait && s.state != listening
	})
}

// AwaitFreeUDP waits until a port that was closed can be bound again. A command that is
// being started holds a copy of every socket of this process until it runs its program.
func (h *Host) AwaitFreeUDP(port uint16) error {
	return h.awaitNone("a UDP port did not come free", "udp", func(s socket) bool {
		return strings.HasSuffix(s.local, fmt.Sprintf(":%04X", port))
	})
}

func (h *Host) awaitNone(failure, protocol string, match func(socket) bool) error {
	return h.Do(func() (err error) {
		late := poll(failure, func() bool {
			var all []socket
			all, err = readSockets(protocol)
			return err != nil || !slices.ContainsFunc(all, match)
		})
		return errors.Join(late, err)
	})
}

func readSockets(protocol string) (all []socket, err error) {
	for _, table := range []string{protocol, protocol + "6"} {
		text, err := os.ReadFile("/proc/thread-self/net/" + table)
		if err != nil {
			return nil, err
		}
		_, rows, _ := strings.Cut(string(text), "\n")
		for row := range strings.Lines(rows) {
			fields := strings.Fields(row)
			all = append(all, socket{local: fields[1], state: fields[3]})
		}
	}
	return all, nil
}
