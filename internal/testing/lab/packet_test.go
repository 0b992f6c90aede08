package lab

import (
	"slices"
	"testing"
)

func TestAltMarkIsFoundAmongOtherOptions(t *testing.T) {
	for options, want := range map[string]AltMark{
		"\x12\x04\xab\xcd\xe8\x00":                 {Present: true, Loss: true},
		"\x00\x01\x01\x12\x12\x04\xff\xff\xf4\x00": {Present: true, Delay: true},
		"\x01\x04\x12\x04\x0c\x00":                 {},
		"\x00\x00\x12\x04\x00\x00":                 {},
	} {
		if got := findAltMark([]byte(options)); got != want {
			t.Errorf("%x gives %+v, want %+v", options, got, want)
		}
	}
}

func FuzzParsePacket(f *testing.F) {
	macs := make([]byte, 12)
	f.Add(slices.Concat(macs, []byte{0x08, 0, 0x45, 0, 0, 30, 0, 0, 0, 0, 64, 17}, make([]byte, 20)))
	f.Add(slices.Concat(macs, []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 28, 44, 64}, make([]byte, 32), []byte{6}, make([]byte, 27)))
	f.Add(slices.Concat(macs, []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 16, 0, 64}, make([]byte, 32), []byte{17, 0, 0x12, 4}, make([]byte, 12)))
	f.Fuzz(func(t *testing.T, frame []byte) {
		p := parsePacket(slices.Clone(frame))
		if len(p.Payload) > p.IPBytes || p.IPBytes > len(frame) {
			t.Fatalf("%d payload and %d IP bytes in a frame of %d", len(p.Payload), p.IPBytes, len(frame))
		}
		p.SetDSCP(46)
		if again := parsePacket(p.Frame); again.DSCP != p.DSCP || again.IPBytes != p.IPBytes {
			t.Fatalf("remarking gave %+v, want %+v", again, p)
		}
	})
}
