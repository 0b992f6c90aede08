package ipfpm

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

// Endpoint is where a collector listens.
type Endpoint struct {
	Transport Transport
	// Host is a name or an address. To listen, it may be empty: every address.
	Host string
	Port uint16
}

// ParseEndpoint reads [udp://|tcp://|tls://][HOST][:PORT].
func ParseEndpoint(text string) (Endpoint, error) {
	e, rest := Endpoint{Port: plainPort}, text
	if scheme, after, found := strings.Cut(text, "://"); found {
		i := slices.Index(transportNames, strings.ToLower(scheme))
		if i < 0 {
			return Endpoint{}, fmt.Errorf("unknown transport in %q: use udp://, tcp:// or tls://", text)
		}
		e.Transport, rest = Transport(i), after
	}
	if e.Transport == TLS {
		e.Port = securePort
	}
	host, port, err := net.SplitHostPort(rest)
	if err == nil {
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return Endpoint{}, fmt.Errorf("bad port in %q: use a number up to 65535", text)
		}
		e.Port = uint16(n)
	} else if host = rest; strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	if text == "" || !validHost(host) {
		return Endpoint{}, fmt.Errorf("bad address %q: write it as HOST:PORT or tcp://HOST:PORT, with IPv6 in brackets", text)
	}
	e.Host = host
	return e, nil
}

func validHost(host string) bool {
	const nameCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"
	if addr, err := netip.ParseAddr(host); err == nil {
		host = addr.Zone()
	}
	return strings.Trim(host, nameCharacters) == ""
}

// String gives the form that ParseEndpoint reads.
func (e Endpoint) String() string { return e.Transport.String() + "://" + e.address() }

func (e Endpoint) address() string { return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port))) }

func (e Endpoint) network() string {
	if e.Transport == UDP {
		return "udp"
	}
	return "tcp"
}
