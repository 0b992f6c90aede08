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
	pair, err := tls.X509KeyPair(pems[0], pems[1])
	if err != nil {
		return textfile.InFile(t.Cert, fmt.Errorf("%w: give a PEM certificate as tls_cert, and its own unencrypted key as tls_key", err))
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pems[2]) {
		return textfile.InFile(t.CA, errors.New("the file holds no PEM certificate: give that of the authority that signs the other end's"))
	}
	t.Digest = sha256.Sum256(slices.Concat(pems...))
	t.Config = &tls.Config{
		Certificates: []tls.Certificate{pair}, RootCAs: roots, ClientCAs: roots,
		ClientAuth: tls.RequireAndVerifyClientCert, MinVersion: tls.VersionTLS12,
	}
	return nil
}
