package daemon

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// savePair writes a certificate for loopback, and returns a client that trusts it.
func savePair(t *testing.T, path string) *http.Client {
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	labtest.Check(t, err)
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw})
	labtest.Check(t, os.WriteFile(path, append(certificate, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), 0o600))
	roots := x509.NewCertPool()
	roots.AddCert(lender.Certificate())
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, DisableKeepAlives: true}}
}

func TestRecentIntervalsAreServedOverTLSToTheCurrentToken(t *testing.T) {
	pair, tokenFile := filepath.Join(t.TempDir(), "pem"), filepath.Join(t.TempDir(), "token")
	client := savePair(t, pair)
	labtest.Check(t, os.WriteFile(tokenFile, []byte("old\n"), 0o600))
	text := fmt.Sprintf("http = 0\nhttp_tls_cert = %q\nhttp_tls_key = %[1]q\nhttp_token_file = %q\n", pair, tokenFile)
	p := start(t, text, nil, History)
	p.results.Open(report.FPM, "f", sla.Policy{}).Publish(report.Interval{Flow: "f", Time: time.Now().Add(-time.Minute), Status: report.Down})
	labtest.Check(t, os.WriteFile(tokenFile, []byte("\ufeffnew\r\n"), 0o600))
	p.reloadWith(t, text)
	p.results.Flush()
	for token, part := range map[string]string{"old": "the token is missing or wrong", "new": `"status":"down"`} {
		request, err := http.NewRequestWithContext(t.Context(), "GET", fmt.Sprintf("https://%s/api/v1/intervals?flow=f", p.endpoint.Addr()), nil)
		labtest.Check(t, err)
		request.SetBasicAuth("", token)
		response, err := client.Do(request)
		labtest.Check(t, err)
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil || !strings.Contains(string(body), part) {
			t.Errorf("the %s token gets %s, %v", token, body, err)
		}
	}
	labtest.Check(t, p.stopped())
}
