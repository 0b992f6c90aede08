package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// idleMeter sees no traffic, and counts its open counters.
type idleMeter struct{ open atomic.Int64 }

type idleCounter struct{ *idleMeter }

func (m *idleMeter) Open(counters.Point) (counters.Counter, error) {
	m.open.Add(1)
	return idleCounter{m}, nil
}
func (*idleMeter) Close() error                    { return nil }
func (idleCounter) Cut() (counters.Reading, error) { return counters.Reading{}, nil }
func (idleCounter) Peek() (counters.Counts, error) { return counters.Counts{}, nil }
func (c idleCounter) Close() error                 { c.open.Add(-1); return nil }

// probe is a service that tells a test of reloads, and fails when told to.
type probe struct {
	*daemon
	path     string
	signals  chan os.Signal
	reloaded chan struct{}
	// unread is held from the writing of the file until the daemon has read it.
	unread  sync.Mutex
	dns     zone
	sick    atomic.Bool
	cutOff  atomic.Bool
	stopped func() error
}

func (p *probe) offer() offer {
	return offer{trouble: func() error {
		if p.cutOff.Load() {
			return errors.New("cut off")
		}
		return nil
	}}
}

func (p *probe) prepare(*config.File) (change, error) {
	return change{commit: func() { p.reloaded <- struct{}{} }}, nil
}

func (p *probe) health() error {
	if p.sick.Load() {
		return errors.New("sick")
	}
	return nil
}

func (p *probe) stop() {}

// signal asks for a reload, and does not wait for it.
func (p *probe) signal(t *testing.T, text string) {
	p.unread.Lock()
	labtest.Check(t, os.WriteFile(p.path, []byte(text), 0o600))
	p.signals <- syscall.SIGHUP
}

func (p *probe) reloadWith(t *testing.T, text string) {
	p.signal(t, text)
	<-p.reloaded
	p.results.Flush()
}

func serviceOf[S service](p *probe) S {
	i := slices.IndexFunc(p.services, func(s service) bool { _, ok := s.(S); return ok })
	return p.services[i].(S)
}

// zone is a DNS that knows only the names in it.
type zone struct{ sync.Map }

func (z *zone) lookup(_ context.Context, _, host string) ([]netip.Addr, error) {
	if addrs, ok := z.Load(host); ok {
		return addrs.([]netip.Addr), nil
	}
	return nil, errors.New("no such host")
}

// start runs a daemon whose standard output is never read. With a nil meter it has no privilege.
func start(t *testing.T, text string, meter *idleMeter, features ...Feature) *probe {
	p := &probe{path: filepath.Join(t.TempDir(), "flowpm.toml"), signals: make(chan os.Signal), reloaded: make(chan struct{})}
	labtest.Check(t, os.WriteFile(p.path, []byte(text), 0o600))
	p.unread.Lock()
	unread, stdout := io.Pipe()
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	program := Program{
		Load: func() (*config.File, error) {
			defer p.unread.Unlock()
			return config.Load(p.path)
		},
		Reloads: p.signals,
		Stdout:  stdout, Stderr: io.Discard, Lookup: p.dns.lookup,
		Planes: dataplane.Host{OpenNFT: func() (dataplane.Plane, error) {
			if meter == nil {
				return nil, os.ErrPermission
			}
			return meter, nil
		}},
		Features: append(features, Feature{start: func(context.Context, *shared, *config.File) (service, error) { return p, nil }}),
		ready: func(d *daemon) {
			p.daemon = d
			ended <- nil
		},
	}
	go func() { ended <- program.Run(ctx) }()
	labtest.Check(t, <-ended)
	p.stopped = func() error { cancel(); return <-ended }
	t.Cleanup(func() { unread.Close() })
	return p
}

func (p *probe) flowsWith(status report.Status) (n int) {
	p.board.Each(live.Key{}, func(f *live.Flow) bool {
		if f.Status() == status {
			n++
		}
		return true
	})
	return n
}

func TestTheServiceManagerHearsTheTruth(t *testing.T) {
	address := &net.UnixAddr{Net: "unixgram", Name: fmt.Sprintf("@flowpm-test-%d", os.Getpid())}
	socket, err := net.ListenUnixgram(address.Net, address)
	labtest.Check(t, err)
	defer socket.Close()
	labtest.Check(t, socket.SetDeadline(time.Now().Add(labtest.Patience)))
	t.Setenv("NOTIFY_SOCKET", address.Name)
	t.Setenv("WATCHDOG_USEC", "30000")
	t.Setenv("WATCHDOG_PID", "")
	heard := make(chan string, 1<<16)
	go func() {
		defer close(heard)
		for buf := make([]byte, 4096); ; {
			n, err := socket.Read(buf)
			if err != nil {
				return
			}
			heard <- string(buf[:n])
		}
	}()
	await := func(state string) (before []string) {
		t.Helper()
		for message := range heard {
			if strings.HasPrefix(message, state) {
				return before
			}
			before = append(before, message)
		}
		t.Fatalf("no %q after %q", state, before)
		return nil
	}

	p := start(t, "", nil, Flows)
	await("READY=1")
	await("WATCHDOG=1")
	p.cutOff.Store(true)
	await("STATUS=running, but cut off")
	await("WATCHDOG=1")
	await("WATCHDOG=1")
	if p.daemon.health() == nil {
		t.Error("a daemon that is cut off is healthy")
	}
	p.cutOff.Store(false)
	await("STATUS=running")
	p.sick.Store(true)
	labtest.Eventually(t, "ill health", func() bool { return p.daemon.health() != nil })
	p.signal(t, "[[flow]]\nresponder = '127.0.0.1'")
	await("RELOADING=1\nMONOTONIC_USEC=")
	await("READY=1\nSTATUS=running the old configuration: permission denied")
	last := p.pulse.Load()
	labtest.Eventually(t, "another pulse", func() bool { return p.pulse.Load() != last })
	labtest.Check(t, p.stopped())
	if slices.Contains(await("STOPPING=1"), "WATCHDOG=1") {
		t.Error("a sick daemon fed the watchdog")
	}
}

func TestFlowsComeAndGoInFlatMemory(t *testing.T) {
	const flows, rounds = 100, 12
	meter := new(idleMeter)
	far := start(t, "responder.listen = '127.0.0.1:0'", meter, Responder)
	near := start(t, "", meter, Flows)
	round := func(r int) (heap uint64) {
		var text strings.Builder
		for i := range flows {
			fmt.Fprintf(&text, "[[flow]]\nname = 'up%d.%d'\nresponder = '%s'\ndport = %d\ninterval = 0.1\n", r, i, serviceOf[*responderService](far).responder.Addr(), i+1)
			fmt.Fprintf(&text, "[[flow]]\nresponder = 'lost%d-%d.test'\n", r, i)
		}
		near.reloadWith(t, text.String())
		labtest.Eventually(t, "every flow's record", func() bool {
			return near.flowsWith(report.Idle) == flows && near.flowsWith(report.Down) == flows
		})
		near.reloadWith(t, "")
		labtest.Eventually(t, "the counters to close", func() bool { return meter.open.Load() == 0 })
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // empties the pools
		runtime.ReadMemStats(&stats)
		return stats.HeapObjects
	}
	round(0)
	objects, goroutines := round(1), runtime.NumGoroutine()
	for r := range rounds {
		round(2 + r)
	}
	if now := round(2 + rounds); now > objects+flows*rounds {
		t.Errorf("the heap grew from %d objects to %d as %d flows came and went", objects, now, 2*flows*rounds)
	}
	labtest.Eventually(t, "the goroutines to end", func() bool { return runtime.NumGoroutine() <= goroutines })
	if n := near.board.Stats().Flows; n != 0 {
		t.Errorf("the Board still has %d flows", n)
	}
	labtest.Check(t, errors.Join(near.stopped(), far.stopped()))
}
