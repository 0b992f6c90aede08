package lab

// AltMarkSize is the size of a Hop-by-Hop header that holds only the option.
const AltMarkSize = 8

// AltMark is the flags of the IPv6 option of RFC 9343.
type AltMark struct{ Present, Loss, Delay bool }

// findAltMark searches the options of a Hop-by-Hop header.
func findAltMark(options []byte) AltMark {
	const pad1, altMark, altMarkSize = 0, 0x12, 6
	for len(options) >= 2 {
		size := 2 + int(options[1])
		switch {
		case options[0] == pad1:
			size = 1
		case size > len(options):
			return AltMark{}
		case options[0] == altMark && size == altMarkSize:
			// The flags follow a FlowMonID of 20 bits.
			return AltMark{Present: true, Loss: options[4]&0x08 != 0, Delay: options[4]&0x04 != 0}
		}
		options = options[size:]
	}
	return AltMark{}
}
