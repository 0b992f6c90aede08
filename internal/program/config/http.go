package config

import "errors"

// HTTPFiles names the files that protect the HTTP server.
type HTTPFiles struct{ Cert, Key, Token string }

func (h *HTTPFiles) fields() fields {
	return fields{"http_tls_cert": fileName(&h.Cert), "http_tls_key": fileName(&h.Key), "http_token_file": fileName(&h.Token)}
}

func (h HTTPFiles) validate() error {
	if (h.Cert == "") != (h.Key == "") {
		return errors.New("TLS needs a certificate and its key: set both http_tls_cert and http_tls_key, as keys or flags")
	}
	return nil
}
