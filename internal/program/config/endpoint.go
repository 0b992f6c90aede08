package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"unicode"

	"github.com/flowpm/flowpm/internal/setting"
)

const maxHostLength = 254 // a DNS name with its final dot

// Endpoint is a name or address, which may be empty, and a port.
type Endpoint struct {
	Host string
	Port uint16
}

// ParseEndpoint reads HOST, HOST:PORT or :PORT. An IPv6 address needs brackets
// only before a port.
func ParseEndpoint(text string, defaultPort uint16) (Endpoint, error) {
	bare := text
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		bare = text[1 : len(text)-1]
	}
	e := Endpoint{Host: text, Port: defaultPort}
	if _, err := netip.ParseAddr(bare); err == nil {
		e.Host = bare
	} else if strings.Contains(text, ":") {
		host, port, err := net.SplitHostPort(text)
		if err != nil {
			return Endpoint{}, errors.New("write HOST, HOST:PORT or [IPv6]:PORT")
		}
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return Endpoint{}, errors.New("write HOST or HOST:PORT, with a port number up to 65535")
		}
		e = Endpoint{Host: host, Port: uint16(n)}
	}
	ascii, err := setting.ASCIIHost(e.Host)
	if err != nil {
		return Endpoint{}, err
	}
	e.Host = ascii
	if !plausibleHost(e.Host) {
		return Endpoint{}, errors.New("the host is neither a name nor an IP address")
	}
	return e, nil
}

func plausibleHost(host string) bool {
	if len(host) > maxHostLength || strings.ContainsAny(host, "[]/") {
		return false
	}
	if _, err := netip.ParseAddr(host); err == nil || host == "" {
		return true
	}
	return strings.Trim(host, "0123456789.") != "" && !strings.ContainsFunc(host, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-._", r)
	})
}

// asciiURL gives a URL's host as DNS has it.
func asciiURL(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil {
		return "", err
	}
	ascii, err := setting.ASCIIHost(u.Hostname())
	if err != nil || ascii == u.Hostname() {
		return text, err
	}
	u.Host = strings.Replace(u.Host, u.Hostname(), ascii, 1)
	return u.String(), nil
}

// ParseServer reads an endpoint that is to be sent to.
func ParseServer(text string, defaultPort uint16) (Endpoint, error) {
	e, err := ParseEndpoint(text, defaultPort)
	if err == nil && (e.Host == "" || e.Port == 0) {
		err = errors.New("name a host, and a port other than 0 if any")
	}
	return e, err
}

func (e Endpoint) String() string { return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port))) }

// Family is an IP version, as package net names it.
type Family string

// The families.
const (
	AnyFamily Family = "ip"
	IPv4      Family = "ip4"
	IPv6      Family = "ip6"
)

func familyOf(addr netip.Addr) Family {
	if addr.Is4() {
		return IPv4
	}
	return IPv6
}

// Has reports whether addr is of the family.
func (f Family) Has(addr netip.Addr) bool { return f == AnyFamily || f == familyOf(addr) }

// Literal returns the host's address, if it is not a name.
func (e Endpoint) Literal() (netip.Addr, bool) {
	addr, err := netip.ParseAddr(e.Host)
	return addr.Unmap(), err == nil
}

// Suits is an error if the host is an address of another family.
func (e Endpoint) Suits(f Family) error {
	if addr, ok := e.Literal(); ok && !f.Has(addr) {
		return fmt.Errorf("%s is not of the family that -4, -6 or the family key asks for", addr)
	}
	return nil
}

// SetServer reads an endpoint that is to be sent to.
func SetServer(to *Endpoint, defaultPort uint16) Setter {
	return func(text string) (err error) {
		*to, err = ParseServer(text, defaultPort)
		return err
	}
}

// SetListen reads HOST, HOST:PORT, :PORT or PORT.
func SetListen(to *Endpoint, defaultPort uint16) Setter {
	return func(text string) (err error) {
		if strings.Trim(text, "0123456789") == "" {
			text = ":" + text
		}
		*to, err = ParseEndpoint(text, defaultPort)
		if err == nil && *to == (Endpoint{}) {
			return errors.New("port 0 lets the system choose, but only on a given address, as in 0.0.0.0:0")
		}
		return err
	}
}

func setFamily(to *Family) Setter {
	return func(text string) error {
		family, ok := map[string]Family{"any": AnyFamily, "ipv4": IPv4, "4": IPv4, "ipv6": IPv6, "6": IPv6}[strings.ToLower(text)]
		if !ok {
			return errors.New("use ipv4, ipv6 or any")
		}
		*to = family
		return nil
	}
}
