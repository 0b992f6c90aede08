package ipfpm

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

type authority struct{ tls.Certificate }

func sign(t *testing.T, name string, by *authority) tls.Certificate {
	public, key, err := ed25519.GenerateKey(nil)
	labtest.Check(t, err)
	cert := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{{127, 0, 0, 1}},
		NotAfter: time.Now().Add(time.Hour), IsCA: by == nil, BasicConstraintsValid: true,
	}
	if by == nil {
		by = &authority{tls.Certificate{Leaf: cert, PrivateKey: key}}
	}
	der, err := x509.CreateCertificate(rand.Reader, cert, by.Leaf, public, by.PrivateKey)
	labtest.Check(t, err)
	cert, err = x509.ParseCertificate(der)
	labtest.Check(t, err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: cert}
}

func newAuthority(t *testing.T) *authority { return &authority{sign(t, "authority", nil)} }

func (a *authority) issue(t *testing.T, name string) *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(a.Leaf)
	return &tls.Config{Certificates: []tls.Certificate{sign(t, name, a)}, RootCAs: roots}
}

func (s *sink) awaitRefusal(t *testing.T, records int) {
	t.Helper()
	labtest.Eventually(t, "a refusal", func() bool { return s.Stats().Refused > 0 })
	if got := s.got(); len(got) != records {
		t.Errorf("%d records came through, want %d", len(got), records)
	}
}

func TestTLSRefusals(t *testing.T) {
	ca := newAuthority(t)
	stranger, trustsOthers := newAuthority(t).issue(t, "agent"), ca.issue(t, "agent")
	stranger.RootCAs, trustsOthers.RootCAs = trustsOthers.RootCAs, stranger.RootCAs
	for name, config := range map[string]*tls.Config{
		"another name": ca.issue(t, "other"), "another authority": stranger, "untrusted collector": trustsOthers,
	} {
		t.Run(name, func(t *testing.T) {
			s := startSink(t, loopback(TLS), CollectorConfig{TLS: ca.issue(t, "mcp"), AllowNames: []string{"agent"}})
			startExporter(t, ExporterConfig{Collector: s.at, TLS: config}).Export(losses(0, 1))
			s.awaitRefusal(t, 0)
		})
	}
}

func TestIncompleteConfigurations(t *testing.T) {
	noAuthority := newAuthority(t).issue(t, "mcp")
	noAuthority.RootCAs = nil
	secure := []Endpoint{loopback(TLS)}
	for _, config := range []CollectorConfig{{}, {Listen: secure}, {Listen: secure, TLS: noAuthority}} {
		if _, err := Listen(config); err == nil {
			t.Errorf("listened with %+v", config)
		}
	}
	s := startSink(t, loopback(TCP), CollectorConfig{})
	for _, to := range []Endpoint{{Transport: TCP, Port: s.at.Port}, loopback(UDP), {Transport: TLS, Host: s.at.Host, Port: s.at.Port}} {
		if _, err := NewExporter(ExporterConfig{Collector: to}); err == nil {
			t.Errorf("exported to %s", to)
		}
	}
}

func TestAllowList(t *testing.T) {
	elsewhere := []netip.Prefix{prefix("192.0.2.0/24")}
	for _, transport := range []Transport{UDP, TCP} {
		t.Run(transport.String(), func(t *testing.T) {
			s := startSink(t, loopback(transport), CollectorConfig{Allow: elsewhere})
			startExporter(t, ExporterConfig{Collector: s.at}).Export(losses(0, 1))
			s.awaitRefusal(t, 0)

			s = startSink(t, loopback(transport), CollectorConfig{Allow: []netip.Prefix{prefix("127.0.0.0/8")}})
			e := startExporter(t, ExporterConfig{Collector: s.at})
			e.Export(losses(0, 1))
			s.await(t, 1)
			s.SetAllow(elsewhere, nil)
			e.Export(losses(1, 1))
			s.awaitRefusal(t, 1)
		})
	}
}

func TestExporterLimit(t *testing.T) {
	for _, transport := range []Transport{UDP, TCP} {
		s := startSink(t, loopback(transport), CollectorConfig{MaxExporters: 1})
		first := startExporter(t, ExporterConfig{Collector: s.at})
		first.Export(losses(0, 1))
		s.await(t, 1)
		startExporter(t, ExporterConfig{Collector: s.at}).Export(losses(9, 1))
		labtest.Eventually(t, "the limit", func() bool { return s.Stats().OverLimit > 0 })
		first.Export(losses(1, 1))
		wantRecords(t, s.await(t, 2), losses(0, 2))
	}
}

func TestSilentExportersMakeRoom(t *testing.T) {
	now := time.Now()
	l := &datagramListener{collector: &Collector{maxExporters: 2}, sessions: map[netip.AddrPort]*datagramSession{}}
	for port, silence := range []time.Duration{time.Minute, time.Hour} {
		l.sessions[netip.AddrPortFrom(netip.IPv6Loopback(), uint16(port))] = &datagramSession{heard: now.Add(-silence)}
	}
	for _, c := range []struct {
		after time.Duration
		left  int
	}{{0, 1}, {2 * time.Hour, 1}, {3 * time.Hour, 0}} {
		l.sweep(now.Add(c.after))
		if len(l.sessions) != c.left {
			t.Errorf("after %s: %d sessions", c.after, len(l.sessions))
		}
	}
}

func TestGarbageIsCountedAndSurvived(t *testing.T) {
	for _, transport := range []Transport{UDP, TCP} {
		s := startSink(t, loopback(transport), CollectorConfig{})
		conn, err := net.Dial(s.at.Network(), s.at.Address())
		labtest.Check(t, err)
		_, err = conn.Write([]byte("this is not an IPFIX message"))
		labtest.Check(t, err)
		labtest.Eventually(t, "the count", func() bool { return s.Stats().Malformed == 1 })
		conn.Close()
		startExporter(t, ExporterConfig{Collector: s.at}).Export(losses(0, 1))
		wantRecords(t, s.await(t, 1), losses(0, 1))
	}
}

func TestARaisedLimitAdmitsMoreExporters(t *testing.T) {
	const limit = 3 * MaxExporters
	c, err := Listen(CollectorConfig{Listen: []Endpoint{loopback(UDP)}, MaxExporters: limit})
	labtest.Check(t, err)
	defer c.Close()
	l, message := c.listeners[0].(*datagramListener), encodeRound(everyKind(false))[0]
	for port := range uint16(limit + 1) {
		l.handle(netip.AddrPortFrom(netip.IPv6Loopback(), port+1), message, time.Now(), func([]Record) {})
	}
	if s := c.Stats(); s.Exporters != limit || s.OverLimit != 1 {
		t.Errorf("got %+v", s)
	}
}
