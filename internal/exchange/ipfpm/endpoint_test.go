package ipfpm

import "testing"

var endpoints = map[string]string{
	"mcp.example":        "udp://mcp.example:4739",
	":0":                 "udp://:0",
	"udp://":             "udp://:4739",
	"tcp://192.0.2.1:99": "tcp://192.0.2.1:99",
	"tls://[::1]":        "tls://[::1]:4740",
	"fe80::1%eth0":       "udp://[fe80::1%eth0]:4739",
	"":                   "",
	"sctp://host":        "",
	"host:65536":         "",
	"host:":              "",
	"tcp://host/path":    "",
	"a:b:c":              "",
}

func TestParseEndpoint(t *testing.T) {
	for text, want := range endpoints {
		if e, err := ParseEndpoint(text); (err != nil) != (want == "") || err == nil && e.String() != want {
			t.Errorf("%q: got %s, %v; want %q", text, e, err, want)
		}
	}
}

func FuzzParseEndpoint(f *testing.F) {
	for text := range endpoints {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if e, err := ParseEndpoint(text); err == nil {
			if again, err := ParseEndpoint(e.String()); err != nil || again != e {
				t.Errorf("%q is %s, and then %s, %v", text, e, again, err)
			}
		}
	})
}
