package labtest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

// ProcNet returns one of a host's tables in /proc/net.
func ProcNet(t testing.TB, h *lab.Host, table string) string {
	t.Helper()
	var text []byte
	Check(t, h.Do(func() (err error) {
		text, err = os.ReadFile("/proc/thread-self/net/" + table)
		return err
	}))
	return string(text)
}

// Chronyd starts a chronyd that never touches the system clock.
func Chronyd(t testing.TB, h *lab.Host, directives ...string) *Process {
	t.Helper()
	return Start(t, h, Tool(t, "chronyd"), append([]string{
		"-x", "-d", "-u", "root", "bindcmdaddress /", "pidfile " + filepath.Join(t.TempDir(), "chronyd.pid"),
	}, directives...)...)
}

// ServeTime starts an NTP server for the system clock.
func ServeTime(t testing.TB, h *lab.Host) {
	t.Helper()
	chronyd := Chronyd(t, h, "local stratum 3", "allow", "cmdport 0")
	chronyd.WaitUntil("an open NTP port", func() bool { return strings.Contains(ProcNet(t, h, "udp"), ":007B ") })
}

// Get gets a URL from inside a host. Any status but 200 is an error.
func Get(h *lab.Host, url string) (string, error) {
	dial := func(_ context.Context, network, addr string) (conn net.Conn, err error) {
		err = h.Do(func() (err error) {
			conn, err = net.Dial(network, addr)
			return err
		})
		return conn, err
	}
	client := http.Client{Timeout: Patience, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	response, err := client.Get(url)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, response.Status, body)
	}
	return string(body), err
}

// KeepSending runs send until the test ends, or until stop is called.
func KeepSending(t testing.TB, send func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var sender sync.WaitGroup
	sender.Go(func() {
		if err := send(ctx); ctx.Err() == nil && !errors.Is(err, context.Canceled) {
			t.Errorf("the traffic ended: %v", err)
		}
	})
	stop = func() {
		cancel()
		sender.Wait()
	}
	t.Cleanup(stop)
	return stop
}
