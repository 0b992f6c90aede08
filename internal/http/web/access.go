package web

import (
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// contentPolicy lets a browser load and ask for nothing but this server's own routes.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

// Access protects a Server. The zero value is plain HTTP, open to all who reach it.
type Access struct {
	Certificate *tls.Certificate
	Token       string
}

// SetAccess applies to the connections and requests to come. Whether the
// Server speaks TLS was settled by Listen.
func (s *Server) SetAccess(a Access) {
	s.token.Store(&a.Token)
	if a.Certificate != nil {
		s.certificate.Store(a.Certificate)
	}
	if s.onLoopback() {
		return
	}
	if a.Token == "" {
		s.log.Warn("whoever reaches the HTTP address can read every result: set http_token_file, or give a bare port for loopback")
	}
	if s.http.TLSConfig == nil {
		s.log.Warn("HTTP goes beyond loopback unencrypted, with any token: set http_tls_cert and http_tls_key")
	}
}

func (s *Server) onLoopback() bool { return s.Addr().Addr().IsLoopback() }

func (s *Server) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.certificate.Load(), nil },
	}
}

// guard sets the headers of every answer, and passes on the requests that may be served.
func (s *Server) guard(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cache-Control", "no-store")
		switch token := *s.token.Load(); {
		case token == "" && s.onLoopback() && !isLiteralHost(r.Host):
			writeError(w, http.StatusForbidden,
				fmt.Errorf("the host %.100q is not served without a token: use localhost or an IP address, or set http_token_file", r.Host))
		case token != "" && r.URL.Path != "/healthz" && !sameToken(offeredToken(r), token):
			w.Header().Add("WWW-Authenticate", `Basic realm="flowpm", charset="UTF-8"`)
			w.Header().Add("WWW-Authenticate", `Bearer realm="flowpm"`)
			writeError(w, http.StatusUnauthorized,
				errors.New("the token is missing or wrong: send it as a Bearer token, or as the password of any user name"))
		default:
			next.ServeHTTP(w, r)
		}
	}
}

// isLiteralHost reports whether a Host header is one that no stranger's DNS
// can point at this machine. Only clients that are not browsers leave it empty.
func isLiteralHost(header string) bool {
	host := strings.TrimSuffix(strings.ToLower((&url.URL{Host: header}).Hostname()), ".")
	_, err := netip.ParseAddr(host)
	return err == nil || header == "" || host == "localhost" || strings.HasSuffix(host, ".localhost")
}

func offeredToken(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

// sameToken compares digests, so that the time taken does not show where the two differ, even in length.
func sameToken(offered, token string) bool {
	a, b := sha256.Sum256([]byte(offered)), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
