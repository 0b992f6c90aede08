package shaper

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Target names a TBF qdisc or an HTB class. Targets are comparable, and the
// zero value names nothing.
type Target struct {
	device string
	// As in tc's major:minor. Both are zero for the root qdisc, and minor for any qdisc.
	major, minor uint16
}

var targetSyntax = regexp.MustCompile(`^([^\s:/]{1,15})(?::([[:xdigit:]]{1,4}):([[:xdigit:]]{0,4}))?$`)

// UnmarshalText reads "eth0" (its root TBF), "eth0:1:" (a TBF by its handle) or
// "eth0:1:10" (an HTB class). The numbers are hexadecimal, as in tc.
func (t *Target) UnmarshalText(text []byte) error {
	if parts := targetSyntax.FindStringSubmatch(strings.TrimSpace(string(text))); parts != nil {
		major, _ := strconv.ParseUint(parts[2], 16, 16) // an absent number is zero
		minor, _ := strconv.ParseUint(parts[3], 16, 16)
		if major != 0 || parts[2] == "" {
			*t = Target{device: parts[1], major: uint16(major), minor: uint16(minor)}
			return nil
		}
	}
	return fmt.Errorf("%.40q is not a shaper: write eth0 for its root TBF, eth0:1: for a TBF by handle, or eth0:1:10 for an HTB class", text)
}

// String gives the form that UnmarshalText reads.
func (t Target) String() string {
	switch {
	case t.isClass():
		return fmt.Sprintf("%s:%x:%x", t.device, t.major, t.minor)
	case t.major != 0:
		return fmt.Sprintf("%s:%x:", t.device, t.major)
	}
	return t.device
}

func (t Target) isClass() bool  { return t.minor != 0 }
func (t Target) handle() uint32 { return uint32(t.major)<<16 | uint32(t.minor) }
