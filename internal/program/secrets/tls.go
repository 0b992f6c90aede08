package secrets

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/textfile"
)

const maxPEMKiB = 1 << 10

func readPEMs(paths ...string) (pems [][]byte, err error) {
	pems = make([][]byte, len(paths))
	for i, path := range paths {
		pems[i], _, err = textfile.Read(path, maxPEMKiB)
		if err != nil {
			return nil, textfile.InFile(path, err)
		}
	}
	return pems, nil
}

// LoadTLS reads the files that t names, if any, and fills in the rest of t.
func LoadTLS(t *config.TLS) error {
	if t.Cert == "" {
		return nil
	}
	pems, err := readPEMs(t.Cert, t.Key, t.CA)
	if err != nil {
		return err
	}
	pair, err := parsePair(t.Cert, pems[0], pems[1])
	if err != nil {
		return err
	}
	roots, err := parseRoots(t.CA, pems[2])
	if err != nil {
		return err
	}
	t.Digest = sha256.Sum256(slices.Concat(pems...))
	t.Config = &tls.Config{
		Certificates: []tls.Certificate{pair}, RootCAs: roots, ClientCAs: roots,
		ClientAuth: tls.RequireAndVerifyClientCert, MinVersion: tls.VersionTLS12,
	}
	return nil
}

// CheckClientTLS tries a client's files. It may have a certificate and key, an authority, or both.
func CheckClientTLS(cert, key, ca string) error {
	if cert != "" {
		pems, err := readPEMs(cert, key)
		if err == nil {
			_, err = parsePair(cert, pems[0], pems[1])
		}
		if err != nil {
			return err
		}
	}
	if ca == "" {
		return nil
	}
	pems, err := readPEMs(ca)
	if err == nil {
		_, err = parseRoots(ca, pems[0])
	}
	return err
}

func parsePair(certPath string, cert, key []byte) (tls.Certificate, error) {
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return pair, textfile.InFile(certPath, fmt.Errorf("%w: give a PEM certificate as tls_cert, and its own unencrypted key as tls_key", err))
	}
	return pair, nil
}

func parseRoots(path string, pem []byte) (*x509.CertPool, error) {
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, textfile.InFile(path, errors.New("the file holds no PEM certificate: give that of the authority that signs the other end's"))
	}
	return roots, nil
}
