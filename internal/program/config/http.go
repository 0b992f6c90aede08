package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/flowpm/flowpm/internal/http/web"
)

// maxTokenKiB keeps a token well inside the server's limit on headers.
const maxTokenKiB = 4

// HTTPFiles names the files that protect the HTTP server.
type HTTPFiles struct{ Cert, Key, Token string }

func (h *HTTPFiles) fields() fields {
	return fields{"http_tls_cert": one(SetText(&h.Cert)), "http_tls_key": one(SetText(&h.Key)), "http_token_file": one(SetText(&h.Token))}
}

func (h HTTPFiles) validate() error {
	if (h.Cert == "") != (h.Key == "") {
		return errors.New("TLS needs a certificate and its key: set both http_tls_cert and http_tls_key, as keys or flags")
	}
	return nil
}

// LoadAccess reads the files that protect the HTTP server, and also returns
// warnings about them. Neither they nor an error repeat a secret.
func (f *File) LoadAccess() (access web.Access, warnings []error, err error) {
	h := f.HTTPFiles
	if f.HTTP == "" && h != (HTTPFiles{}) {
		return access, []error{errors.New("the HTTP certificate and token have no effect: set http to an address")}, nil
	}
	if h.Cert != "" {
		if access.Certificate, err = h.loadCertificate(); err != nil {
			return access, nil, err
		}
	}
	if h.Token != "" {
		access.Token, warnings, err = loadToken(h.Token)
	}
	return access, warnings, err
}

func (h HTTPFiles) loadCertificate() (*tls.Certificate, error) {
	pems, err := readPEMs(h.Cert, h.Key)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(pems[0], pems[1])
	if err != nil {
		return nil, inFile(h.Cert, fmt.Errorf("%w: give a PEM certificate as http_tls_cert, and its own unencrypted key as http_tls_key", err))
	}
	return &pair, nil
}

func loadToken(path string) (token string, warnings []error, err error) {
	raw, mode, err := readFile(path, maxTokenKiB)
	if err == nil {
		token, err = parseToken(raw)
	}
	if err != nil {
		return "", nil, inFile(path, err)
	}
	if mode.IsRegular() && mode&0o006 != 0 {
		warnings = append(warnings, inFile(path, errors.New("the token file is world-readable or world-writable: run chmod o-rw on it")))
	}
	if len(token) < weakSecret {
		warnings = append(warnings, inFile(path, fmt.Errorf("the token is under %d bytes, so it can be guessed: use one from %s", weakSecret, secretRecipe)))
	}
	return token, warnings, nil
}

func parseToken(raw []byte) (string, error) {
	text, err := decodeText(raw)
	if err != nil {
		return "", err
	}
	words := strings.Fields(text)
	if len(words) != 1 || strings.ContainsFunc(words[0], unicode.IsControl) {
		return "", fmt.Errorf("a token file holds one word and nothing else: write one from %s", secretRecipe)
	}
	return words[0], nil
}
