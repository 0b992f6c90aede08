package config

import (
	"encoding"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Setter parses a value's text into its destination. Flags and keys share
// setters, so that they take the same forms. An error gives the cure.
type Setter func(text string) error

// SetText takes any text but the empty one.
func SetText(to *string) Setter {
	return func(text string) error {
		if text == "" {
			return errors.New("it cannot be empty")
		}
		*to = text
		return nil
	}
}

// SetChoice takes one of the choices, in either case.
func SetChoice[T ~string](to *T, choices ...T) Setter {
	return func(text string) error {
		*to = T(strings.ToLower(text))
		if !slices.Contains(choices, *to) {
			return fmt.Errorf("use one of %s", strings.Trim(fmt.Sprint(choices), "[]"))
		}
		return nil
	}
}

// SetNumber reads decimal only: the flag package would take 010 for 8.
func SetNumber[T int | uint8 | uint16 | uint32](to *T, most T) Setter {
	return func(text string) error {
		n, err := strconv.ParseUint(text, 10, 64)
		if err != nil || n < 1 || n > uint64(most) {
			return fmt.Errorf("use a whole number from 1 to %d", most)
		}
		*to = T(n)
		return nil
	}
}

// unitGap finds the space in "100 ms".
var unitGap = regexp.MustCompile(`(\d)[\s\pZ]+(\pL)`)

// SetDuration takes a bare number as seconds.
func SetDuration(to *time.Duration, least time.Duration) Setter {
	return func(text string) error {
		text = strings.ToLower(unitGap.ReplaceAllString(text, "$1$2"))
		if strings.Trim(text, "0123456789.") == "" {
			text += "s"
		}
		d, err := time.ParseDuration(text)
		switch {
		case err != nil:
			return errors.New("use a time such as 100ms, 10s or 1h30m")
		case d < least:
			return fmt.Errorf("use at least %s", least)
		}
		*to = d
		return nil
	}
}

// SetAddress takes one IP address.
func SetAddress(to *netip.Addr) Setter {
	return func(text string) error {
		addr, err := netip.ParseAddr(text)
		if err != nil {
			return errors.New("use one IP address, without a port or prefix length")
		}
		*to = addr.Unmap()
		return nil
	}
}

func setBool(to *bool) Setter {
	return func(text string) error {
		*to = strings.EqualFold(text, "true")
		if !*to && !strings.EqualFold(text, "false") {
			return errors.New("use true or false")
		}
		return nil
	}
}

// SetParsed leaves the parsing to the type.
func SetParsed(to encoding.TextUnmarshaler) Setter {
	return func(text string) error { return to.UnmarshalText([]byte(text)) }
}

func setPrefix(to *netip.Prefix) Setter {
	return func(text string) error {
		var read []netip.Prefix
		if err := addPrefix(&read)(text); err != nil {
			return err
		}
		*to = read[0]
		return nil
	}
}

// addPrefix takes an address for the prefix that holds it alone.
func addPrefix(to *[]netip.Prefix) Setter {
	return func(text string) error {
		prefix, err := netip.ParsePrefix(text)
		if addr, notAddr := netip.ParseAddr(text); notAddr == nil {
			prefix, err = addr.Prefix(addr.BitLen())
		}
		switch {
		case err != nil:
			return errors.New("use an address or a prefix, such as 192.0.2.0/24")
		case prefix.Addr().Is4In6():
			return errors.New("write an IPv4-mapped address as plain IPv4")
		case prefix != prefix.Masked():
			return fmt.Errorf("it has bits beyond its length: write %s for the network, or %s for the host", prefix.Masked(), prefix.Addr())
		}
		*to = append(*to, prefix)
		return nil
	}
}
