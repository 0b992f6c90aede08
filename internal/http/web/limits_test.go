package web

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// askHealth sends a request of a given size on a new connection.
func askHealth(t *testing.T, url string, size int) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	labtest.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	const head, end = "GET /healthz HTTP/1.1\r\nHost: localhost\r\nPadding: ", "\r\n\r\n"
	_, err = fmt.Fprint(conn, head, strings.Repeat("x", size-len(head+end)), end)
	labtest.Check(t, err)
	return conn
}

func statusWithin(conn net.Conn, wait time.Duration) (int, error) {
	if err := conn.SetReadDeadline(time.Now().Add(wait)); err != nil {
		return 0, err
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return 0, err
	}
	return response.StatusCode, response.Body.Close()
}

func wantStatusOn(t *testing.T, conn net.Conn, want int) {
	t.Helper()
	if got, err := statusWithin(conn, labtest.Patience); got != want || err != nil {
		t.Fatalf("got status %d (%v), want %d", got, err, want)
	}
}

func TestLimitOfHeaders(t *testing.T) {
	url := serve(t, Config{})
	wantStatusOn(t, askHealth(t, url, 16<<10), http.StatusOK)
	wantStatusOn(t, askHealth(t, url, 16<<10+1), http.StatusRequestHeaderFieldsTooLarge)
}

func TestLimitOfConnections(t *testing.T) {
	url := serve(t, Config{})
	var last net.Conn
	for range 128 {
		last = askHealth(t, url, 100)
		wantStatusOn(t, last, http.StatusOK)
	}
	next := askHealth(t, url, 100)
	if status, err := statusWithin(next, 50*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("one connection too many did not wait: %d, %v", status, err)
	}
	labtest.Check(t, last.Close())
	wantStatusOn(t, next, http.StatusOK)
}

func TestLimitOfTimeToAsk(t *testing.T) {
	labtest.Heavy(t)
	conn, err := net.Dial("tcp", strings.TrimPrefix(serve(t, Config{}), "http://"))
	labtest.Check(t, err)
	defer conn.Close()
	if status, err := statusWithin(conn, labtest.Patience); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a silent connection was not closed: %d, %v", status, err)
	}
}
