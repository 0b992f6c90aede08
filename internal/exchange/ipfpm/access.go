package ipfpm

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/netip"
	"slices"
)

// access says which exporters a collector hears. An empty list bars nobody.
type access struct {
	prefixes []netip.Prefix
	names    []string
}

func plainAddr(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

// admits takes a nil certificate outside TLS, where names do not apply.
func (a *access) admits(addr netip.Addr, cert *x509.Certificate) bool {
	addr = plainAddr(addr)
	if len(a.prefixes) > 0 && !slices.ContainsFunc(a.prefixes, func(p netip.Prefix) bool { return p.Contains(addr) }) {
		return false
	}
	return cert == nil || len(a.names) == 0 ||
		slices.ContainsFunc(a.names, func(name string) bool { return cert.VerifyHostname(name) == nil })
}

func clientTLS(config *tls.Config, to Endpoint) (*tls.Config, error) {
	if config == nil || len(config.Certificates) == 0 && config.GetClientCertificate == nil {
		return nil, fmt.Errorf("collector %s needs the agent's certificate and key", to)
	}
	config = config.Clone()
	config.ServerName = cmp.Or(config.ServerName, to.Host)
	config.MinVersion = max(config.MinVersion, tls.VersionTLS12)
	return config, nil
}

// serverTLS insists on an authority, or any public certificate would do.
func serverTLS(config *tls.Config, at Endpoint) (*tls.Config, error) {
	if config == nil || len(config.Certificates) == 0 && config.GetCertificate == nil {
		return nil, fmt.Errorf("listening on %s needs a certificate and key", at)
	}
	config = config.Clone()
	config.ClientCAs = cmp.Or(config.ClientCAs, config.RootCAs)
	if config.ClientCAs == nil {
		return nil, fmt.Errorf("listening on %s needs the authority that signs the agents' certificates", at)
	}
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.MinVersion = max(config.MinVersion, tls.VersionTLS12)
	config.SessionTicketsDisabled = true
	return config, nil
}
