package config

import (
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/setting"
)

// The ASCII forms are those of Python's idna codec.
func TestAnInternationalNameIsTakenWhereverANameIs(t *testing.T) {
	for name, ascii := range map[string]string{
		"münchen.example":       "xn--mnchen-3ya.example",
		"MU\u0308NCHEN.example": "xn--mnchen-3ya.example",
		"a_b.bücher.example.":   "a_b.xn--bcher-kva.example.",
		"Plain.example":         "Plain.example",
	} {
		server, err := ParseServer(name+":1", 2)
		if err != nil || server.Host != ascii {
			t.Errorf("the server %s is %v, %v", name, server, err)
		}
		collector, err := setting.ParseCollector("tls://" + name)
		if err != nil || collector.Host != ascii {
			t.Errorf("the collector %s is %v, %v", name, collector, err)
		}
		listen, err := setting.ParseHTTPAddr(name + ":80")
		if err != nil || listen != ascii+":80" {
			t.Errorf("the HTTP address %s is %v, %v", name, listen, err)
		}
		url, err := asciiURL("nats://user:secret@" + name + ":4222")
		if err != nil || url != "nats://user:secret@"+ascii+":4222" {
			t.Errorf("the NATS server %s is %v, %v", name, url, err)
		}
	}
	if _, err := ParseServer("\u0308.example", 1); err == nil || !strings.Contains(err.Error(), "xn--") {
		t.Errorf("a name that begins with an accent gives %v", err)
	}
}
