package secrets

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/textfile"
)

// maxTokenKiB keeps a token well inside the server's limit on headers.
const maxTokenKiB = 4

// Access is what protects the HTTP server. Either field may be zero.
type Access struct {
	Certificate *tls.Certificate
	Token       string
}

// LoadAccess reads the files that protect the HTTP server, and also returns
// warnings about them. Neither they nor an error repeat a secret.
func LoadAccess(f *config.File) (access Access, warnings []error, err error) {
	h := f.HTTPFiles
	if f.HTTP == "" && h != (config.HTTPFiles{}) {
		return access, []error{errors.New("the HTTP certificate and token have no effect: set http to an address")}, nil
	}
	if h.Cert != "" {
		access.Certificate, err = loadCertificate(h)
		if err != nil {
			return access, nil, err
		}
	}
	if h.Token != "" {
		access.Token, warnings, err = loadToken(h.Token)
	}
	return access, warnings, err
}

func loadCertificate(h config.HTTPFiles) (*tls.Certificate, error) {
	pems, err := readPEMs(h.Cert, h.Key)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(pems[0], pems[1])
	if err != nil {
		return nil, textfile.InFile(h.Cert, fmt.Errorf("%w: give a PEM certificate as http_tls_cert, and its own unencrypted key as http_tls_key", err))
	}
	return &pair, nil
}

func loadToken(path string) (token string, warnings []error, err error) {
	raw, mode, err := textfile.Read(path, maxTokenKiB)
	if err == nil {
		token, err = parseToken(raw)
	}
	if err != nil {
		return "", nil, textfile.InFile(path, err)
	}
	if mode.IsRegular() && mode&0o006 != 0 {
		warnings = append(warnings, textfile.InFile(path, errors.New("the token file is world-readable or world-writable: run chmod o-rw on it")))
	}
	if len(token) < weakSecret {
		warnings = append(warnings, textfile.InFile(path, fmt.Errorf("the token is under %d bytes, so it can be guessed: use one from %s", weakSecret, secretRecipe)))
	}
	return token, warnings, nil
}

func parseToken(raw []byte) (string, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return "", err
	}
	words := strings.Fields(text)
	if len(words) != 1 || strings.ContainsFunc(words[0], unicode.IsControl) {
		return "", fmt.Errorf("a token file holds one word and nothing else: write one from %s", secretRecipe)
	}
	return words[0], nil
}
