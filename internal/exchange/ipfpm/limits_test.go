package ipfpm

import (
	"net/netip"
	"testing"
)

func TestLimitOfWaitingDatagrams(t *testing.T) {
	for size, want := range map[int]int{16: 32768, 1024: 16 << 20 / 1024} {
		var l datagramListener
		taken, message := 0, make([]byte, size)
		for taken <= want && l.post(netip.AddrPort{}, message) {
			taken++
		}
		if taken != want {
			t.Errorf("%d datagrams of %d bytes can wait, want %d", taken, size, want)
		}
	}
}
