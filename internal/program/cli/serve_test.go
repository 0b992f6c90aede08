package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func writeFiles(t *testing.T, files map[string]string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestCheckingAConfigurationNeedsNoPrivilegeOrDNS(t *testing.T) {
	dir := writeFiles(t, map[string]string{
		"good": "key_file = 'keys'\nntp = 'nowhere'\n[[flow]]\nresponder = 'nowhere'\n[[flow]]\nresponder = '::1'",
		"bad":  "\nclok = 'auto'", "keys": "a 0123456789abcdef", "weak": "a b", "torn": "#\na",
		"marks": "[agent]\nid = 1\nmcp = '127.0.0.1'\n[[mark]]\nid = 7\nrole = 'upstream'\nsrc = '::1'\ndst = '::2'\nloss_bit = 'dscp0'\n[mcp]",
		"tls":   "[mcp]\nlisten = 'tls://:4740'\ntls_cert = 'keys'\ntls_key = 'keys'\ntls_ca = 'keys'",
	})
	for _, c := range []struct {
		line    string
		status  int
		message string
	}{
		{"initiator serve --config DIR/good --check-config", 0, "is valid"},
		{"initiator serve --config DIR/good --check-config --clock trusted", 0, "is valid"},
		{"initiator serve --config DIR/good --check-config --key-file DIR/weak", 0, "under 16 bytes"},
		{"initiator serve --config DIR/good --check-config --key-file DIR/torn", 2, "torn:2: "},
		{"initiator serve --config DIR/good --check-config -4", 2, "good:5: "},
		{"initiator serve --config DIR/good", 1, "CAP_NET_ADMIN"},
		{"initiator serve --config DIR/bad", 2, "bad:2: "},
		{"initiator serve --config DIR/none", 2, "no such file"},
		{"initiator serve", 2, "--config"},
		{"initiator run ::1 --key-file DIR/torn", 2, "torn:2: "},
		{"responder --config DIR/good --check-config", 0, "the flow section is for another daemon"},
		{"responder --config DIR/bad --check-config", 2, "bad:2: "},
		{"responder --config DIR/marks --check-config", 0, "is valid"},
		{"initiator serve --config DIR/marks", 1, "CAP_NET_ADMIN"},
		{"mcp --config DIR/marks --check-config", 0, "the agent section is for another daemon"},
		{"mcp --config DIR/good", 2, "no [mcp] section"},
		{"mcp --config DIR/tls --check-config", 2, "PEM certificate"},
		{"mcp", 2, "--config"},
		{"responder --key-file DIR/torn", 2, "torn:2: "},
	} {
		wantFailure(t, strings.ReplaceAll(c.line, "DIR", dir), c.status, c.message)
	}
}
