package cluster

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/textfile"
	"github.com/flowpm/flowpm/internal/throttle"
)

const maxCredentialsKiB = 1 << 10

// connect does not wait for a server to answer. It calls closed once the client has
// stopped trying. The files are read again for each connection, so they can be renewed.
func connect(c config.Cluster, h *health, log *slog.Logger, closed func(error)) (*nats.Conn, error) {
	warnings := throttle.New(log)
	connected := func(nc *nats.Conn) {
		h.setLink(nil)
		log.Info("connected to NATS", "server", nc.ConnectedAddr())
	}
	options := []nats.Option{
		nats.Name("fpm-mcp"), nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(time.Second), nats.ReconnectBufSize(-1), nats.PingInterval(2 * time.Second),
		nats.ConnectHandler(connected), nats.ReconnectHandler(connected),
		nats.DisconnectErrHandler(func(*nats.Conn, error) { h.setLink(errors.New("the connection was lost")) }),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
			h.setLink(err)
			warnings.Warn("cannot connect to NATS", "error", err)
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if errors.Is(err, nats.ErrPermissionViolation) {
				h.objected(err)
			}
			warnings.Warn("NATS objects", "error", err)
		}),
		nats.ClosedHandler(func(nc *nats.Conn) {
			closed(errors.Join(errors.New("NATS ended the connection for good"), nc.LastError()))
		}),
	}
	if c.Credentials != "" {
		options = append(options, nats.UserCredentials(c.Credentials))
	}
	if c.CA != "" {
		options = append(options, nats.RootCAs(c.CA))
	}
	if c.Cert != "" {
		options = append(options, nats.ClientCert(c.Cert, c.Key))
	}
	// A comma in a password would split its URL.
	urls := strings.ReplaceAll(strings.ReplaceAll(strings.Join(c.NATS, "\n"), ",", "%2C"), "\n", ",")
	nc, err := nats.Connect(urls, options...)
	if err != nil {
		return nil, fmt.Errorf("[cluster]: %w", err)
	}
	return nc, nil
}

// CheckCredentials finds what is wrong with a NATS credentials file, without repeating
// what it holds. A fault is a *textfile.Error.
func CheckCredentials(path string) error {
	raw, _, err := textfile.Read(path, maxCredentialsKiB)
	if err == nil && !holdsCredentials(raw) {
		err = errors.New("the file does not hold a NATS user's JWT and seed: give one that `nsc generate creds` wrote")
	}
	return textfile.InFile(path, err)
}

func holdsCredentials(raw []byte) bool {
	token, err := nkeys.ParseDecoratedJWT(raw)
	// A file with no JWT is given back whole.
	if err != nil || strings.Count(token, ".") != 2 || strings.Contains(token, "\n") {
		return false
	}
	_, err = nkeys.ParseDecoratedUserNKey(raw)
	return err == nil
}
