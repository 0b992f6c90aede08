package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// selfSigned writes a new certificate for an address, which is its own authority.
func selfSigned(t testing.TB, addr netip.Addr) (certFile, keyFile string) {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	labtest.Check(t, err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{addr.AsSlice()}, IsCA: true, BasicConstraintsValid: true,
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	labtest.Check(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	labtest.Check(t, err)
	dir := t.TempDir()
	save := func(name, kind string, der []byte) string {
		labtest.Check(t, os.WriteFile(dir+name, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return dir + name
	}
	return save("/cert.pem", "CERTIFICATE", certificate), save("/key.pem", "PRIVATE KEY", key)
}

// tlsKeys are the settings of a new certificate for B's address.
func (r *markRig) tlsKeys() string {
	r.t.Helper()
	cert, key := selfSigned(r.t, r.B.Addr(r.family))
	return fmt.Sprintf("tls_cert = %q\ntls_ca = %[1]q\ntls_key = %q\n", cert, key)
}

func TestAgentsFindARestartedMCPOverUDPAndTCPAndTLS(t *testing.T) {
	r := newMarkRig(t, lab.Star(1, 1), "nft")
	flows, keys := inBothFamilies(9000, "udp"), r.tlsKeys()
	r.Link.Forward.Set(scrambling, lab.Business)
	ledger := lab.NewLedger(flows, r.Link)
	over := func(transport string, id int) string {
		return fmt.Sprintf("[agent]\nid = %d\nmcp = '%s://%s'\n", id, transport, r.addr(r.B))
	}
	config := "[mcp]\nlisten = ['udp://:4739', 'tcp://:4739', 'tls://:4740']\nallow = ['198.18.0.0/16']\n" + keys +
		declared(flows, "upstream = [1]", "transit = [2]", "downstream = [3]")
	r.mcp = r.daemon(r.B, "fpm-mcp", config)
	r.agent(r.B, over("tcp", 3), marks("downstream", flows))
	r.agent(r.Middle, over("udp", 2), marks("transit", flows))
	r.agent(r.A, over("tls", 1), keys, marks("upstream", flows))
	r.streams(flows)
	measure := func() {
		for _, m := range flows {
			r.awaitRun(m, 2, 0)
			r.awaitSome(m, 1, "with both segments", func(i report.Interval) bool { return len(i.Segments) == 2 })
			r.wantExact(m, ledger)
		}
	}
	measure()
	r.mcp.Kill()
	r.mcp = r.daemon(r.B, "fpm-mcp", config)
	measure()
}
