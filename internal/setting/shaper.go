package setting

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Shaper names a TBF qdisc or an HTB class. Shapers are comparable, and the
// zero value names nothing.
type Shaper struct {
	Device string
	// As in tc's major:minor. Both are zero for the root qdisc, and Minor for any qdisc.
	Major, Minor uint16
}

var shaperSyntax = regexp.MustCompile(`^([^\s:/]{1,15})(?::([[:xdigit:]]{1,4}):([[:xdigit:]]{0,4}))?$`)

// UnmarshalText reads "eth0" (its root TBF), "eth0:1:" (a TBF by its handle) or
// "eth0:1:10" (an HTB class). The numbers are hexadecimal, as in tc.
func (s *Shaper) UnmarshalText(text []byte) error {
	if parts := shaperSyntax.FindStringSubmatch(strings.TrimSpace(string(text))); parts != nil {
		major, _ := strconv.ParseUint(parts[2], 16, 16) // an absent number is zero
		minor, _ := strconv.ParseUint(parts[3], 16, 16)
		if major != 0 || parts[2] == "" {
			*s = Shaper{Device: parts[1], Major: uint16(major), Minor: uint16(minor)}
			return nil
		}
	}
	return fmt.Errorf("%.40q is not a shaper: write eth0 for its root TBF, eth0:1: for a TBF by handle, or eth0:1:10 for an HTB class", text)
}

// String gives the form that UnmarshalText reads.
func (s Shaper) String() string {
	switch {
	case s.IsClass():
		return fmt.Sprintf("%s:%x:%x", s.Device, s.Major, s.Minor)
	case s.Major != 0:
		return fmt.Sprintf("%s:%x:", s.Device, s.Major)
	}
	return s.Device
}

// IsClass reports whether it is an HTB class.
func (s Shaper) IsClass() bool { return s.Minor != 0 }

// Handle is as the kernel has it.
func (s Shaper) Handle() uint32 { return uint32(s.Major)<<16 | uint32(s.Minor) }
