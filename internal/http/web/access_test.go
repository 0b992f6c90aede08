package web

import (
	"bytes"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestWhoIsServed(t *testing.T) {
	server, err := Listen(Config{Addr: "0"})
	labtest.Check(t, err)
	defer server.Close()
	for _, c := range []struct {
		token, url, authorization string
		status                    int
	}{
		{"", "http://localhost:9642/metrics", "", 200},
		{"", "http://LOCALHOST./metrics", "", 200},
		{"", "http://[::1]:9642/metrics", "", 200},
		{"", "http://192.0.2.1/metrics", "", 200},
		{"", "http://example.net/metrics", "", 403},
		{"", "http://localhost.example.net/metrics", "", 403},
		{"", "http://127.0.0.1.example.net:9642/api/v1/flows", "", 403},
		{"open sesame", "http://example.net/healthz", "", 200},
		{"open sesame", "http://localhost/", "", 401},
		{"open sesame", "http://localhost/healthz/../metrics", "", 401},
		{"open sesame", "http://localhost/metrics", "Bearer open", 401},
		{"open sesame", "http://localhost/metrics", "Token open sesame", 401},
		{"open sesame", "http://example.net/metrics", "bearer open sesame", 200},
		{"open sesame", "http://localhost/metrics", "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==", 200}, // RFC 7617's example
		{"Aladdin", "http://localhost/metrics", "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==", 401},
	} {
		server.SetAccess(Access{Token: c.token})
		request, response := httptest.NewRequestWithContext(t.Context(), "GET", c.url, nil), httptest.NewRecorder()
		request.Header.Set("Authorization", c.authorization)
		server.http.Handler.ServeHTTP(response, request)
		prompts := strings.HasPrefix(response.Header().Get("WWW-Authenticate"), "Basic ")
		if response.Code != c.status || prompts != (c.status == http.StatusUnauthorized) {
			t.Errorf("%+v: status %d, headers %v", c, response.Code, response.Header())
		}
		if !strings.HasPrefix(response.Header().Get("Content-Security-Policy"), "default-src 'none';") {
			t.Errorf("%+v: no policy", c)
		}
	}
}

func TestOpenServerBeyondLoopbackWarns(t *testing.T) {
	for _, c := range []struct {
		addr, token string
		warnings    int
	}{{"0", "", 0}, {":0", "", 2}, {":0", "secret", 1}} {
		var log bytes.Buffer
		server, err := Listen(Config{Addr: c.addr, Access: Access{Token: c.token}, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		labtest.Check(t, err)
		labtest.Check(t, server.Close())
		if strings.Count(log.String(), "level=WARN") != c.warnings {
			t.Errorf("%+v: logged %q", c, &log)
		}
	}
}
