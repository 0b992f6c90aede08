package config

import (
	"strings"
	"testing"
)

func TestABadClusterIsRefusedWithoutItsPassword(t *testing.T) {
	for text, want := range map[string]string{
		`nats = "http://u:secret@127.0.0.1"`:        "nats needs URLs",
		`nats = ["nats://u:secret@127.0.0.1:port"]`: "nats needs URLs",
		`replicas = 3`: "has no nats",
		"nats = 'nats://u:secret@127.0.0.1'\ntls_key = 'k'": "go together",
	} {
		_, err := parse([]byte("[cluster]\n"+text), "")
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s gives %v, want %q", text, err, want)
		}
	}
}
