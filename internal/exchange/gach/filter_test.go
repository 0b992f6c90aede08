package gach

import (
	"encoding/hex"
	"errors"
	"net"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

const (
	label   = "003e90ff "
	channel = "0000d101 1000000c "
	// From 198.18.1.1 to 198.18.1.2; the filter does not read lengths or checksums.
	addresses4 = " 40110000 c6120101 c6120102 "
	header6    = "86dd 60000000 00001140 20010db8000100000000000000000001 20010db8000100000000000000000002 "
	toMPLS     = "c00019eb 00000000 "
)

func unhex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	labtest.Check(t, err)
	return b
}

func TestOnlyTheChannelReachesUserSpace(t *testing.T) {
	frames := map[string]bool{
		"8847" + channel: true,
		"8847" + strings.Repeat(label, 8) + channel:                           true,
		"8847" + strings.Repeat(label, 9) + channel:                           false,
		"8847 003e91ff" + channel:                                             false,
		"8100 0005 8847" + channel:                                            false,
		"8100 a000 8847" + channel:                                            true,
		"0800 45000000 00004000" + addresses4 + toMPLS + label + channel:      true,
		"0800 46000000 00000000" + addresses4 + "01010101" + toMPLS + channel: true,
		"0800 45000000 00002000" + addresses4 + toMPLS + channel:              false,
		"0800 45000000 00000000" + addresses4 + toMPLS + "003e91ff" + channel: false,
		"0800 45000000 00000000" + addresses4 + "c00019ec 00000000" + channel: false,
		header6 + toMPLS + label + channel:                                    true,
		header6 + toMPLS + "003e91ff" + channel:                               false,
	}
	c := cable(t)
	var l *Listener
	labtest.Check(t, c.B.Host.Do(func() (err error) {
		l, err = Listen(c.B.Name)
		return err
	}))
	defer l.Close()
	// Each frame is followed by one that passes. One thread on one CPU keeps their order.
	const marker = "8847" + channel + "ff"
	for frame, want := range frames {
		labtest.Check(t, c.A.Do(func(link netlink.Link) error {
			return inject(link, c.B.MAC, unhex(t, frame), unhex(t, marker))
		}))
		passed := false
		labtest.Eventually(t, "the marker arrives", func() bool {
			n := 0
			labtest.Check(t, l.raw.Control(func(fd uintptr) { n, _ = unix.Read(int(fd), l.frame[:]) }))
			isMarker := n > 0 && l.frame[n-1] == 0xff
			passed = passed || n > 0 && !isMarker
			return isMarker
		})
		if passed != want {
			t.Errorf("%s: passed is %t", frame, passed)
		}
	}
}

// inject sends frames, given from their EtherType on, from one CPU.
func inject(link netlink.Link, to net.HardwareAddr, frames ...[]byte) error {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var all, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &all); err != nil {
		return err
	}
	for cpu := 0; one.Count() == 0; cpu++ {
		if all.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	err = unix.SchedSetaffinity(0, &one)
	for _, frame := range frames {
		whole := append(append(append([]byte{}, to...), link.Attrs().HardwareAddr...), frame...)
		err = errors.Join(err, unix.Sendto(fd, whole, 0, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index}))
	}
	return errors.Join(err, unix.SchedSetaffinity(0, &all))
}

func TestChecksums(t *testing.T) {
	const v4, v6 = "4500001d 00000000" + addresses4, "60000000 00091140 00000000000000000000000000000001 00000000000000000000000000000001"
	for text, want := range map[string]bool{
		v4 + "c00019eb 000996c8 01": true,
		v4 + "c00019eb 000996c8 02": false,
		v4 + "c00019eb 00090000 01": true,
		v4 + "c00019eb 000a0000 01": false,
		v6 + "c00019eb 000924ef 01": true,
		v6 + "c00019eb 00090000 01": false,
	} {
		if d, ok := parseDatagram(unhex(t, text)); (ok && d.intact()) != want {
			t.Errorf("%s: want intact to be %t", text, want)
		}
	}
}

func FuzzDatagram(f *testing.F) {
	f.Add(unhex(f, "4500001d 00000000"+addresses4+"c00019eb 000996c8 01"))
	f.Fuzz(func(t *testing.T, b []byte) {
		d, ok := parseDatagram(b)
		if !ok || !d.intact() || d.segment[6]|d.segment[7] == 0 {
			return
		}
		d.segment[0] ^= 1
		if d.intact() {
			t.Errorf("a flipped bit went unnoticed in %x", b)
		}
	})
}
