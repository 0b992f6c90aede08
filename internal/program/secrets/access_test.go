package secrets

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/program/config"
)

func TestBadHTTPFilesAreRefusedWithoutShowingThem(t *testing.T) {
	path := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(path, []byte("hunter two\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for files, cure := range map[config.HTTPFiles]string{
		{Cert: path}: "set both", {Key: path}: "set both", {Cert: path, Key: path}: "give a PEM certificate", {Token: path}: "one word",
	} {
		f := config.File{HTTP: "127.0.0.1:0", HTTPFiles: files}
		err := f.Validate("")
		if err == nil {
			_, _, err = LoadAccess(&f)
		}
		if err == nil || !strings.Contains(err.Error(), cure) || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%+v: %v", files, err)
		}
	}
}

func FuzzParseToken(f *testing.F) {
	f.Add([]byte(" \r\n"))
	f.Add([]byte("\ufeffword\r\n"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if token, err := parseToken(raw); err == nil && (token == "" || strings.ContainsAny(token, " \r\n\x00")) {
			t.Errorf("accepted %q", token)
		}
	})
}
