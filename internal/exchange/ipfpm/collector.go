package ipfpm

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/flowpm/flowpm/wire/ipfix"
)

// MaxExporters bounds the transport sessions of each listening endpoint, by default.
const MaxExporters = 1024

var (
	errNotAllowed = errors.New("it is not on the allow-list")
	errTooMany    = errors.New("the limit on exporters is reached: raise max_exporters, or listen on more addresses")
	errUnrelated  = errors.New("its templates are not the IPFPM drafts': do the enterprise numbers agree?")
	errInvalid    = errors.New("a record has a value out of range")
)

// CollectorConfig says where a collector listens, and to whom.
type CollectorConfig struct {
	Listen []Endpoint
	// TLS has the collector's certificate, and the agents' authority in ClientCAs
	// or else RootCAs.
	TLS *tls.Config
	// Allow lists the exporters' addresses, and AllowNames the names in their TLS
	// certificates. An empty list bars nobody.
	Allow      []netip.Prefix
	AllowNames []string
	// EnterpriseNumber and MaxExporters take their defaults when zero.
	EnterpriseNumber uint32
	MaxExporters     int
	Logger           *slog.Logger
}

// CollectorStats counts since the start, but for Exporters.
type CollectorStats struct {
	// Exporters is the number of transport sessions now.
	Exporters int
	// Messages were well formed, and Records were passed on.
	Messages, Records uint64
	// Ignored counts records of unrelated templates; UnknownSets, sets with none.
	Ignored, UnknownSets uint64
	// Malformed counts messages, and records with a value out of range.
	Malformed uint64
	// Refused counts datagrams and connections barred by the allow-list or TLS;
	// OverLimit, those beyond the limits on exporters, templates and waiting datagrams.
	Refused, OverLimit uint64
	// SequenceGaps counts messages that did not follow their predecessor.
	SequenceGaps uint64
}

// Collector receives agents' reports.
type Collector struct {
	enterprise   uint32
	logger       *slog.Logger
	warnings     *rate.Limiter
	access       atomic.Pointer[access]
	maxExporters int
	listeners    []listener
	addrs        []net.Addr

	mu    sync.Mutex
	stats CollectorStats
}

// listener serves one endpoint until it is closed.
type listener interface {
	io.Closer
	serve(ctx context.Context, deliver func([]Record)) error
}

// Listen opens the sockets. Serve or Close releases them.
func Listen(config CollectorConfig) (*Collector, error) {
	if len(config.Listen) == 0 {
		return nil, errors.New("a collector needs an address to listen on, such as :4739")
	}
	c := &Collector{
		enterprise:   cmp.Or(config.EnterpriseNumber, DefaultEnterpriseNumber),
		logger:       cmp.Or(config.Logger, slog.New(slog.DiscardHandler)),
		warnings:     rate.NewLimiter(rate.Every(10*time.Second), 5),
		maxExporters: cmp.Or(config.MaxExporters, MaxExporters),
	}
	c.SetAllow(config.Allow, config.AllowNames)
	for _, at := range config.Listen {
		if err := c.listen(at, config.TLS); err != nil {
			c.Close()
			return nil, err
		}
	}
	return c, nil
}

func (c *Collector) listen(at Endpoint, secure *tls.Config) (err error) {
	var l listener
	var bound net.Addr
	switch at.Transport {
	case UDP:
		l, bound, err = listenDatagrams(c, at)
	case TCP:
		l, bound, err = listenStreams(c, at, nil)
	case TLS:
		secure, err = serverTLS(secure, at)
		if err == nil {
			l, bound, err = listenStreams(c, at, secure)
		}
	}
	if err != nil {
		return err
	}
	c.listeners = append(c.listeners, l)
	c.addrs = append(c.addrs, bound)
	return nil
}

// Serve passes each message's records to deliver until ctx ends or Close is
// called, and then returns nil. The records are valid during the call. Calls
// for one exporter are in order; those for several may be concurrent.
func (c *Collector) Serve(ctx context.Context, deliver func([]Record)) error {
	defer c.Close()
	group, ctx := errgroup.WithContext(ctx)
	context.AfterFunc(ctx, func() { c.Close() })
	for _, l := range c.listeners {
		group.Go(func() error { return l.serve(ctx, deliver) })
	}
	if err := group.Wait(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// Close releases the sockets. It may be called more than once.
func (c *Collector) Close() error {
	for _, l := range c.listeners {
		l.Close()
	}
	return nil
}

// Addrs returns the addresses as bound, in the order of the configuration.
func (c *Collector) Addrs() []net.Addr { return slices.Clone(c.addrs) }

// SetAllow replaces the allow-lists. They apply from each exporter's next message.
func (c *Collector) SetAllow(prefixes []netip.Prefix, names []string) {
	c.access.Store(&access{slices.Clone(prefixes), slices.Clone(names)})
}

// Stats returns the counts so far.
func (c *Collector) Stats() CollectorStats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stats
}

func (c *Collector) addExporters(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Exporters += n
}

// reject adds to one of c.stats, and says why.
func (c *Collector) reject(counter *uint64, from netip.AddrPort, why error) {
	c.mu.Lock()
	*counter++
	c.mu.Unlock()
	c.warn(from, why)
}

func (c *Collector) warn(from netip.AddrPort, why error) {
	if c.warnings.Allow() {
		from = netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
		c.logger.Warn("discarding an exporter's reports", "exporter", from.String(), "reason", why)
	}
}

// receive decodes and delivers a message, and reports whether it was acceptable.
func (c *Collector) receive(s *session, from netip.AddrPort, message []byte, out *reading, deliver func([]Record)) bool {
	if err := s.read(message, out); err != nil {
		counter := &c.stats.Malformed
		if errors.Is(err, ipfix.ErrLimit) {
			counter = &c.stats.OverLimit
		}
		c.reject(counter, from, err)
		return false
	}
	c.count(out)
	if out.invalid > 0 {
		c.warn(from, errInvalid)
	}
	if len(out.records) > 0 {
		s.understood = true
		s.sign(out.records, from.Addr())
		deliver(out.records)
	} else if out.ignored > 0 && !s.understood {
		c.warn(from, errUnrelated)
	}
	return true
}

func (c *Collector) count(out *reading) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Messages++
	c.stats.Records += uint64(len(out.records))
	c.stats.Ignored += out.ignored
	c.stats.Malformed += out.invalid
	c.stats.UnknownSets += uint64(out.UnknownSets)
	if out.OutOfSequence {
		c.stats.SequenceGaps++
	}
}
