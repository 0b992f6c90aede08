package e2e

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nkeys"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestCheckingAConfigurationTriesEveryFileThatItNames(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	save := func(name, text string) string {
		labtest.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		return filepath.Join(dir, name)
	}
	const config = `http = 9642
key_file = "$keys"
http_tls_cert = "$httpCert"
http_tls_key = "$httpKey"
http_token_file = "$token"
[history]
path = "$history"
[mcp]
listen = "tls://:4740"
tls_cert = "$mcpCert"
tls_key = "$mcpKey"
tls_ca = "$mcpCA"
[cluster]
nats = "tls://127.0.0.1"
credentials = "$credentials"
tls_cert = "$natsCert"
tls_key = "$natsKey"
tls_ca = "$natsCA"
`
	check := func(files map[string]string) (status int, said string) {
		text := os.Expand(config, func(name string) string { return files[name] })
		cmd := exec.Command(labtest.Binary(t, "fpm-mcp"), "--check-config", "--config", save("config", text))
		out, _ := cmd.CombinedOutput() // the status has the outcome
		return cmd.ProcessState.ExitCode(), string(out)
	}
	cert, key := selfSigned(t, netip.IPv6Loopback())
	credentials := newNATSKey(t, nkeys.PrefixByteAccount).credentials(nil, nil)
	good := map[string]string{
		"keys": save("keys", "a 0123456789abcdef"), "token": save("token", "0123456789abcdef"), "history": filepath.Join(dir, "new.db"),
		"httpCert": cert, "httpKey": key, "mcpCert": cert, "mcpKey": key, "mcpCA": cert,
		"credentials": save("credentials", credentials), "natsCert": cert, "natsKey": key, "natsCA": cert,
	}
	if status, said := check(good); status != 0 {
		t.Fatalf("good files give status %d: %s", status, said)
	}
	if _, err := os.Stat(good["history"]); err == nil {
		t.Error("checking made a history file")
	}
	refuses := func(name, path string) {
		files := maps.Clone(good)
		files[name] = path
		if status, said := check(files); status != 2 || strings.Contains(said, "hunter2") {
			t.Errorf("%s as %s gives status %d: %s", filepath.Base(path), name, status, said)
		}
	}
	for name := range good {
		refuses(name, filepath.Join(dir, "nowhere", "missing"))
		refuses(name, save("nonsense", "hunter2 is not it"))
	}
	refuses("history", dir)
	token, seed, _ := strings.Cut(credentials, "\n\n")
	for i, half := range []string{token + "\n", seed} {
		refuses("credentials", save(fmt.Sprint("half", i), half))
	}
}
