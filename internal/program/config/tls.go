package config

import (
	"crypto/sha256"
	"crypto/tls"
	"slices"
)

// TLS names the PEM files of a section that speaks IPFIX over TLS: all three, or none.
type TLS struct {
	Cert, Key, CA string
	// Package secrets sets these. Config suits a client and a server alike, and Digest is
	// of what the files held.
	Config *tls.Config
	Digest [sha256.Size]byte
}

func (t *TLS) fields() fields {
	return fields{"tls_cert": fileName(&t.Cert), "tls_key": fileName(&t.Key), "tls_ca": fileName(&t.CA)}
}

// check matches the files with the endpoints that the table has under key.
func (t *TLS) check(table *node, key string, endpoints []string) error {
	used := slices.ContainsFunc(endpoints, isTLS)
	switch {
	case used && (t.Cert == "" || t.Key == "" || t.CA == ""):
		return errorAt(table.lineOf(key), "tls:// needs a certificate at both ends: set tls_cert, tls_key and tls_ca")
	case !used && t.Cert+t.Key+t.CA != "":
		return errorAt(table.lineOf("tls_cert", "tls_key", "tls_ca"), "no address uses TLS, so reports would not be protected: begin %s with tls://, or remove the tls keys", key)
	}
	return nil
}

// Equal reports whether both were loaded from the same contents.
func (t TLS) Equal(other TLS) bool { return t.Digest == other.Digest }
