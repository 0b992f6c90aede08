package ipfpm

import "github.com/flowpm/flowpm/internal/setting"

type (
	// Endpoint is where a collector listens.
	Endpoint = setting.Collector
	// Transport carries IPFIX messages.
	Transport = setting.Transport
)

// The transports. TLS runs over TCP, with a certificate at each end.
const (
	UDP = setting.UDP
	TCP = setting.TCP
	TLS = setting.TLS
)

// ParseEndpoint reads [udp://|tcp://|tls://][HOST][:PORT].
func ParseEndpoint(text string) (Endpoint, error) { return setting.ParseCollector(text) }
