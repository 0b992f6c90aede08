package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"time"

	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/internal/testing/lab"
)

const (
	// daemonHTTP is inside the namespace of the daemon that has the results.
	daemonHTTP   = "127.0.0.1:9642"
	showcaseRate = 500 // packets a second, of each flow
	goodSpell    = 15 * time.Second
	thresholds   = "warning = \"loss=0.1%\"\ncritical = \"loss=1%\"\n"
)

// showcase keeps several flows running behind the web page. The first goes to
// the receiver whose link turns bad, and the others to a second receiver.
type showcase struct {
	path  *lab.Path
	names []string
}

// stage starts one method's daemons. It returns once every flow is counted,
// with the host that serves the page.
type stage func(context.Context, *showcase) (*lab.Host, error)

func (s *showcase) port(flow int) uint16 { return appPort + uint16(flow) }

func (s *showcase) receiver(flow int) *lab.Host { return s.path.Outbound[min(flow, 1)].B.Host }

// serve runs until ctx ends. The traffic ends sooner if duration is not zero.
func (st stage) serve(ctx context.Context, addr string, names []string, duration time.Duration) error {
	addr, err := setting.ParseHTTPAddr(addr)
	if err != nil {
		return fmt.Errorf("%w; %w", err, errUsage)
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; give --http another address", err)
	}
	defer listener.Close()
	path, err := lab.NewPath(lab.Star(1, 2))
	if err != nil {
		return err
	}
	defer path.Close()
	s := &showcase{path, names}
	host, err := st(ctx, s)
	if err != nil || ctx.Err() != nil {
		return err
	}
	local := listener.Addr().(*net.TCPAddr)
	server := &http.Server{Handler: relayTo(host, local.IP.IsLoopback()), ReadHeaderTimeout: patience}
	defer server.Close()
	go func() { _ = server.Serve(listener) }() // ends with Close
	if local.IP.IsUnspecified() {
		local = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: local.Port}
	}
	fmt.Printf("The page is at http://%s/ until Ctrl-C.\n", local)
	if err := s.send(ctx, duration); err != nil {
		return err
	}
	truth := path.Outbound[0].Forward.Truth(lab.Business)
	fmt.Printf("The bad link dropped %d of the %d packets of %q.\n", truth.Dropped.Packets, truth.Offered.Packets, names[0])
	<-ctx.Done()
	return nil
}

// relayTo passes requests from this machine's network into a host's. With
// keepHost, the daemon sees the name that the browser asked for.
func relayTo(h *lab.Host, keepHost bool) http.Handler {
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(&url.URL{Scheme: "http", Host: daemonHTTP})
			if keepHost {
				r.Out.Host = r.In.Host
			}
		},
		Transport: &http.Transport{DialContext: func(context.Context, string, string) (conn net.Conn, err error) {
			err = h.Do(func() error {
				conn, err = net.Dial("tcp", daemonHTTP)
				return err
			})
			return conn, err
		}},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			http.Error(w, err.Error(), http.StatusBadGateway)
		},
	}
}

// send returns when the last packet has left the links.
func (s *showcase) send(ctx context.Context, duration time.Duration) error {
	packets, good := math.MaxInt, goodSpell
	if duration > 0 {
		packets, good = int(duration.Seconds()*showcaseRate), duration/2
	}
	for _, link := range s.path.Outbound {
		link.Set(lab.Faults{Delay: goodDelay})
	}
	defer time.AfterFunc(good, func() { turnBad("a link", s.path.Outbound[0].Forward) }).Stop()
	ended := make(chan error, len(s.names))
	for i := range s.names {
		flow := lab.UDPFlow{To: s.receiver(i).AddrPort(lab.IPv4, s.port(i)), Packets: packets, Rate: showcaseRate, Size: 1200 / (i + 1)}
		if _, err := s.receiver(i).SinkUDP(flow.To); err != nil {
			return err
		}
		go func() {
			_, err := s.path.A.SendUDP(ctx, flow)
			ended <- err
		}()
	}
	for range cap(ended) {
		if err := <-ended; err != nil && !errors.Is(err, context.Canceled) {
			return err
		}
	}
	return errors.Join(s.path.Link.Drain(), s.path.Outbound[0].Drain())
}
