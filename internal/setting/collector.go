package setting

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Transport carries IPFIX messages.
type Transport uint8

// The transports. TLS runs over TCP, with a certificate at each end.
const (
	UDP Transport = iota
	TCP
	TLS
)

var transportNames = []string{"udp", "tcp", "tls"}

func (t Transport) String() string { return transportNames[t] }

// IANA's ports for IPFIX.
const (
	plainPort  = 4739
	securePort = 4740
)

// Collector is where an IPFIX collector listens.
type Collector struct {
	Transport Transport
	// Host is a name or an address. To listen, it may be empty: every address.
	Host string
	Port uint16
}

// ParseCollector reads [udp://|tcp://|tls://][HOST][:PORT].
func ParseCollector(text string) (Collector, error) {
	c, rest := Collector{Port: plainPort}, text
	if scheme, after, found := strings.Cut(text, "://"); found {
		i := slices.Index(transportNames, strings.ToLower(scheme))
		if i < 0 {
			return Collector{}, fmt.Errorf("unknown transport in %q: use udp://, tcp:// or tls://", text)
		}
		c.Transport, rest = Transport(i), after
	}
	if c.Transport == TLS {
		c.Port = securePort
	}
	host, port, err := net.SplitHostPort(rest)
	switch {
	case err == nil:
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return Collector{}, fmt.Errorf("bad port in %q: use a number up to 65535", text)
		}
		c.Port = uint16(n)
	case strings.HasPrefix(rest, "[") && strings.HasSuffix(rest, "]"):
		host = rest[1 : len(rest)-1]
	default:
		host = rest
	}
	host, err = ASCIIHost(host)
	if err != nil {
		return Collector{}, err
	}
	if text == "" || !validHost(host) {
		return Collector{}, fmt.Errorf("bad address %q: write it as HOST:PORT or tcp://HOST:PORT, with IPv6 in brackets", text)
	}
	c.Host = host
	return c, nil
}

func validHost(host string) bool {
	const nameCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"
	if addr, err := netip.ParseAddr(host); err == nil {
		host = addr.Zone()
	}
	return strings.Trim(host, nameCharacters) == ""
}

// String gives the form that ParseCollector reads.
func (c Collector) String() string { return c.Transport.String() + "://" + c.Address() }

// Address is as package net takes it.
func (c Collector) Address() string { return net.JoinHostPort(c.Host, strconv.Itoa(int(c.Port))) }

// Network is as package net takes it.
func (c Collector) Network() string {
	if c.Transport == UDP {
		return "udp"
	}
	return "tcp"
}
