package ipfpm

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// DefaultRefresh is how often the standing records are repeated.
	DefaultRefresh = time.Minute
	// closePatience is how long Close tries to send what is left.
	closePatience = time.Second
	firstRetry    = 100 * time.Millisecond
	lastRetry     = 5 * time.Second
)

// ExporterConfig describes an agent's reports to one collector.
type ExporterConfig struct {
	Collector Endpoint
	// TLS has the agent's certificate, and the collector's authority in RootCAs.
	TLS *tls.Config
	// Agent is the observation domain, and stands in records that name no agent.
	Agent         AgentID
	Templates2013 bool
	// EnterpriseNumber and Refresh take their defaults when zero.
	EnterpriseNumber uint32
	Refresh          time.Duration
	Logger           *slog.Logger
}

// ExporterStats counts since the start.
type ExporterStats struct {
	// Connected is true over UDP unless the collector's host refuses the port.
	Connected bool
	// Records were sent, and Dropped never were. Repeats are not counted.
	Records, Dropped uint64
}

// Exporter sends records to one collector, connecting as often as it must. It is
// safe for concurrent use.
type Exporter struct {
	config    ExporterConfig
	catalog   *catalog
	backlog   backlog
	connected atomic.Bool
	// complained keeps an outage to one warning. Only run's goroutine uses it.
	complained bool

	// mu keeps the records of one call together.
	mu       sync.Mutex
	standing []Record
	record   Record
	values   []byte

	wake          chan struct{}
	closing, done chan struct{}
	closeOnce     sync.Once
	abort         context.CancelFunc
}

// NewExporter starts an Exporter. The collector need not be there yet.
func NewExporter(config ExporterConfig) (*Exporter, error) {
	switch to := config.Collector; {
	case to.Host == "" || to.Port == 0:
		return nil, fmt.Errorf("collector %s needs a host and a port", to)
	case config.Refresh < 0:
		return nil, fmt.Errorf("refresh %s is negative: leave it out for %s", config.Refresh, DefaultRefresh)
	case to.Transport == TLS:
		var err error
		config.TLS, err = clientTLS(config.TLS, to)
		if err != nil {
			return nil, err
		}
	}
	config.Refresh = cmp.Or(config.Refresh, DefaultRefresh)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler)).With("collector", config.Collector.String())
	ctx, abort := context.WithCancel(context.Background())
	e := &Exporter{
		config:  config,
		catalog: newCatalog(cmp.Or(config.EnterpriseNumber, DefaultEnterpriseNumber), config.Templates2013),
		backlog: backlog{limit: maxBacklog / batchSize},
		wake:    make(chan struct{}, 1),
		closing: make(chan struct{}),
		done:    make(chan struct{}),
		abort:   abort,
	}
	go e.run(ctx)
	return e, nil
}

// Describe replaces the standing Status and FlowOptions records. Those that
// changed are sent at once, and all on each connection and refresh.
func (e *Exporter) Describe(records []Record) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if slices.Equal(records, e.standing) {
		return
	}
	known := make(map[Record]bool, len(e.standing))
	for _, r := range e.standing {
		known[r] = true
	}
	e.standing = slices.Clone(records)
	for i, r := range records {
		if !known[r] {
			e.enqueue(records[i : i+1])
		}
	}
	e.signal()
}

// Export queues a copy of the records, to be sent in order. It never waits for
// the network.
func (e *Exporter) Export(records []Record) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.enqueue(records)
	e.signal()
}

func (e *Exporter) enqueue(records []Record) {
	for _, e.record = range records {
		var id templateID
		e.record.Agent = cmp.Or(e.record.Agent, e.config.Agent)
		id, e.values = e.catalog.encode(e.values[:0], &e.record)
		e.backlog.add(id, e.values)
	}
}

func (e *Exporter) signal() {
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

func (e *Exporter) standingRecords() []Record {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.standing
}

// Stats returns the counts so far.
func (e *Exporter) Stats() ExporterStats {
	sent, dropped := e.backlog.counts()
	return ExporterStats{Connected: e.connected.Load(), Records: sent, Dropped: dropped}
}

// Close sends what it can within a second, and stops. The rest counts as Dropped.
func (e *Exporter) Close() error {
	e.closeOnce.Do(func() {
		close(e.closing)
		defer time.AfterFunc(closePatience, e.abort).Stop()
		<-e.done
		e.abort()
		e.backlog.abandon()
	})
	return nil
}

func (e *Exporter) run(ctx context.Context) {
	defer close(e.done)
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		began := time.Now()
		err := e.connectAndSend(ctx)
		e.connected.Store(false)
		if err == nil || ctx.Err() != nil {
			return
		}
		e.complain(err)
		e.backlog.rewind()
		if time.Since(began) > lastRetry {
			retry = firstRetry
		}
		select {
		case <-time.After(retry):
		case <-e.closing:
			return
		}
	}
}

// connectAndSend returns nil once the Exporter is closing and all is sent.
func (e *Exporter) connectAndSend(ctx context.Context) error {
	link, err := dial(ctx, e.config)
	if err != nil {
		return err
	}
	defer link.close()
	e.connected.Store(true)
	return newSender(e, link).run(ctx)
}

func (e *Exporter) complain(err error) {
	if !e.complained {
		e.config.Logger.Warn("cannot report to the collector; still trying", "error", err)
	}
	e.complained = true
}

func (e *Exporter) recovered() {
	if e.complained {
		e.config.Logger.Info("reporting to the collector again")
	}
	e.complained = false
}
