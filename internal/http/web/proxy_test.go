package web

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestNoAnswerLeadsOutOfAProxysSubPath(t *testing.T) {
	proxy := http.StripPrefix("/flowpm", routes(Config{Store: storeOf(3, "a")}, nil))
	const someRows = "?format=csv&flow=a&limit=1&" + thatDay
	for target, want := range map[string]string{
		"/api/v1/intervals" + someRows:  "/flowpm/api/v1/intervals",
		"//api/v1/intervals" + someRows: "/flowpm//api/v1/intervals",
		"/assets/index.html":            "/flowpm/assets/",
		"/":                             "", "//": "", "/api": "", "/assets": "", "/assets/uplot": "/flowpm/assets/uplot/", "/x/../healthz": "",
	} {
		request, response := httptest.NewRequestWithContext(t.Context(), "GET", "/flowpm"+target, nil), httptest.NewRecorder()
		proxy.ServeHTTP(response, request)
		link, _, _ := strings.Cut(strings.TrimPrefix(response.Header().Get("Link"), "<"), ">")
		var got string
		if reference := link + response.Header().Get("Location"); reference != "" {
			next, err := request.URL.Parse(reference)
			labtest.Check(t, err)
			got = next.Path
		}
		if got != want {
			t.Errorf("%s leads to %q, want %q", target, got, want)
		}
	}
}
