package config

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
)

const maxPEMKiB = 1 << 10

// TLS names the PEM files of a section that speaks IPFIX over TLS: all three, or none.
type TLS struct {
	Cert, Key, CA string
	// Config is set by Load, and suits a client and a server alike.
	Config *tls.Config

	digest [sha256.Size]byte
}

func (t *TLS) fields() fields {
	return fields{"tls_cert": one(SetText(&t.Cert)), "tls_key": one(SetText(&t.Key)), "tls_ca": one(SetText(&t.CA))}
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
func (t TLS) Equal(other TLS) bool { return t.digest == other.digest }

func readPEMs(paths ...string) (pems [][]byte, err error) {
	pems = make([][]byte, len(paths))
	for i, path := range paths {
		if pems[i], _, err = readFile(path, maxPEMKiB); err != nil {
			return nil, inFile(path, err)
		}
	}
	return pems, nil
}

// Load reads the files, if any are named. A fault is an *Error.
func (t *TLS) Load() error {
	if t.Cert == "" {
		return nil
	}
	pems, err := readPEMs(t.Cert, t.Key, t.CA)
	if err != nil {
		return err
	}
	pair, err := tls.X509KeyPair(pems[0], pems[1])
	if err != nil {
		return inFile(t.Cert, fmt.Errorf("%w: give a PEM certificate as tls_cert, and its own unencrypted key as tls_key", err))
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pems[2]) {
		return inFile(t.CA, errors.New("the file holds no PEM certificate: give that of the authority that signs the other end's"))
	}
	t.digest = sha256.Sum256(slices.Concat(pems...))
	t.Config = &tls.Config{
		Certificates: []tls.Certificate{pair}, RootCAs: roots, ClientCAs: roots,
		ClientAuth: tls.RequireAndVerifyClientCert, MinVersion: tls.VersionTLS12,
	}
	return nil
}
