package ipfpm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/wire/ipfix"
)

func loopback(transport Transport) Endpoint { return Endpoint{Transport: transport, Host: "127.0.0.1"} }

// sink is a running Collector that keeps its records.
type sink struct {
	*Collector
	at      Endpoint
	stop    func()
	mu      sync.Mutex
	records []Record
}

func startSink(t *testing.T, at Endpoint, config CollectorConfig) *sink {
	t.Helper()
	config.Listen = []Endpoint{at}
	c, err := Listen(config)
	labtest.Check(t, err)
	at.Port = netip.MustParseAddrPort(c.Addrs()[0].String()).Port()
	s := &sink{Collector: c, at: at}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() {
		done <- c.Serve(ctx, func(records []Record) {
			s.mu.Lock()
			defer s.mu.Unlock()
			for _, r := range records {
				if from, err := netip.ParseAddr(r.Exporter); err != nil || !from.IsLoopback() {
					t.Errorf("a record from this host names the exporter %q", r.Exporter)
				}
				r.Exporter = "" // the rest is what was sent
				s.records = append(s.records, r)
			}
		})
	}()
	s.stop = sync.OnceFunc(func() { cancel(); labtest.Check(t, <-done) })
	t.Cleanup(s.stop)
	return s
}

func (s *sink) got() []Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.records)
}

func (s *sink) await(t *testing.T, n int) []Record {
	t.Helper()
	labtest.Eventually(t, fmt.Sprint(n, " records"), func() bool { return len(s.got()) >= n })
	return s.got()
}

func (s *sink) awaitKind(t *testing.T, kind Kind, n int) (records []Record) {
	t.Helper()
	labtest.Eventually(t, fmt.Sprint(n, " records of kind ", kind), func() bool {
		records = slices.DeleteFunc(s.got(), func(r Record) bool { return r.Kind != kind })
		return len(records) >= n
	})
	return records
}

func startExporter(t *testing.T, config ExporterConfig) *Exporter {
	t.Helper()
	config.Agent = testAgent
	e, err := NewExporter(config)
	labtest.Check(t, err)
	t.Cleanup(func() { e.Close() })
	return e
}

func losses(first, n int) []Record {
	records := make([]Record, n)
	for i := range records {
		records[i] = Record{Kind: Loss, Agent: testAgent, HasStatus: true, Flow: uint32(first + i)}
	}
	return records
}

func TestEveryKindOverEveryTransport(t *testing.T) {
	ca := newAuthority(t)
	for _, transport := range []Transport{UDP, TCP, TLS} {
		for _, of2013 := range []bool{false, true} {
			t.Run(fmt.Sprint(transport, " 2013=", of2013), func(t *testing.T) {
				s := startSink(t, loopback(transport), CollectorConfig{TLS: ca.issue(t, "mcp"), AllowNames: []string{"agent"}, EnterpriseNumber: 99})
				e := startExporter(t, ExporterConfig{Collector: s.at, TLS: ca.issue(t, "agent"), Templates2013: of2013, EnterpriseNumber: 99})
				want := everyKind(of2013)
				e.Export(want)
				wantRecords(t, s.await(t, len(want)), want)
				e.Close()
				if got := s.Stats(); got != (CollectorStats{Exporters: got.Exporters, Messages: got.Messages, Records: 7}) {
					t.Errorf("collector: %+v", got)
				}
				if got := e.Stats(); got != (ExporterStats{Records: 7}) {
					t.Errorf("exporter: %+v", got)
				}
			})
		}
	}
}

func TestLargeRoundKeepsItsOrder(t *testing.T) {
	s := startSink(t, loopback(TCP), CollectorConfig{})
	want := losses(0, 20000)
	startExporter(t, ExporterConfig{Collector: s.at}).Export(want)
	if !slices.EqualFunc(s.await(t, len(want)), want, func(a, b Record) bool { return a.Flow == b.Flow }) {
		t.Error("the records differ")
	}
}

func TestDatagramsFitAndRepeatTemplates(t *testing.T) {
	messages := encodeRound(losses(0, 3000))
	late, out, heard := newSession(ipfix.Datagram, DefaultEnterpriseNumber), new(reading), 0
	for i, message := range messages[1:] {
		labtest.Check(t, late.read(message, out))
		heard += len(out.records)
		if len(message)+48 > 1280 || i+1 >= templateSpacing && len(out.records) == 0 {
			t.Fatalf("message %d: %d bytes, %d records", i+1, len(message), len(out.records))
		}
	}
	if heard == 0 {
		t.Error("a collector that missed the first message never caught up")
	}
}

func TestStandingRecords(t *testing.T) {
	s := startSink(t, loopback(TCP), CollectorConfig{})
	e := startExporter(t, ExporterConfig{Collector: s.at, Refresh: time.Hour})
	e.Export(losses(0, 1))
	s.await(t, 1)
	all := everyKind(false)
	e.Describe(all[:2])
	e.Describe(all[:2])
	e.Describe(all[:3])
	e.Export(losses(1, 1))
	wantRecords(t, s.await(t, 5), slices.Concat(losses(0, 1), all[:3], losses(1, 1)))

	s = startSink(t, loopback(UDP), CollectorConfig{})
	startExporter(t, ExporterConfig{Collector: s.at, Refresh: 20 * time.Millisecond}).Describe(all[:1])
	wantRecords(t, s.await(t, 4)[:4], slices.Repeat(all[:1], 4))
}

func TestRefusedPortLosesNoLaterRound(t *testing.T) {
	t.Parallel()
	s := startSink(t, Endpoint{Host: "127.47.39.1"}, CollectorConfig{}) // no other test can take its port
	e := startExporter(t, ExporterConfig{Collector: s.at, Refresh: time.Hour})
	e.Describe(everyKind(false)[:1])
	s.await(t, 1)
	s.stop()
	sent := e.Stats().Records
	labtest.Eventually(t, "a refusal", func() bool {
		e.Export(losses(0, 1))
		sent++
		return !e.Stats().Connected
	})
	labtest.Eventually(t, "the last refused round", func() bool { return e.Stats().Records >= sent })
	s = startSink(t, s.at, CollectorConfig{})
	for round := 1; round <= 3; round++ {
		e.Export(losses(round, 1))
		labtest.Eventually(t, "the round", func() bool {
			return slices.ContainsFunc(s.got(), func(r Record) bool { return r.Flow == uint32(round) })
		})
	}
	labtest.Eventually(t, "recovery", func() bool { e.Export(losses(0, 1)); return e.Stats().Connected })
	s.awaitKind(t, Status, 1)
}

// A collector that stops reading stands for a path that has died: its kernel
// soon acknowledges no more.
func TestUnacknowledgedRecordsAreSentAgain(t *testing.T) {
	t.Parallel()
	stuck, err := net.Listen("tcp", "127.47.39.2:0")
	labtest.Check(t, err)
	at, err := ParseEndpoint("tcp://" + stuck.Addr().String())
	labtest.Check(t, err)
	e := startExporter(t, ExporterConfig{Collector: at})
	conn, err := stuck.Accept()
	labtest.Check(t, err)
	stuck.Close()
	const count = 20000
	e.Describe(everyKind(false)[:1])
	e.Export(losses(0, count))
	acknowledged := make([]byte, 4096)
	_, err = io.ReadFull(conn, acknowledged)
	labtest.Check(t, err)
	time.Sleep(3 * settleInterval) // time to release too much, if it were going to; the checks do not depend on it
	acknowledged = append(acknowledged, peek(t, conn)...)
	conn.Close()

	s := startSink(t, at, CollectorConfig{})
	var got []Record
	labtest.Eventually(t, "the last record", func() bool { got = s.got(); return len(got) > 0 && got[len(got)-1].Flow == count-1 })
	again := slices.DeleteFunc(slices.Clone(got), func(r Record) bool { return r.Kind != Loss })
	resumed := again[0].Flow
	if got[0].Kind != Status || len(again) != count-int(resumed) || e.Stats().Dropped != 0 {
		t.Errorf("%d records from number %d on, the first of kind %d; %+v", len(again), resumed, got[0].Kind, e.Stats())
	}

	// What was not sent again must be in the bytes that the stuck collector's kernel took.
	first := startSink(t, loopback(TCP), CollectorConfig{})
	replay, err := net.Dial("tcp", first.Addrs()[0].String())
	labtest.Check(t, err)
	defer replay.Close()
	_, err = replay.Write(acknowledged)
	labtest.Check(t, err)
	labtest.Eventually(t, "the record before those sent again", func() bool {
		return resumed == 0 || slices.ContainsFunc(first.got(), func(r Record) bool { return r.Kind == Loss && r.Flow == resumed-1 })
	})
}

// peek returns what a connection has received, and leaves its window shut.
func peek(t *testing.T, conn net.Conn) []byte {
	t.Helper()
	raw, err := conn.(*net.TCPConn).SyscallConn()
	labtest.Check(t, err)
	queued, n := make([]byte, 8<<20), 0
	labtest.Check(t, raw.Read(func(fd uintptr) bool {
		n, _, err = syscall.Recvfrom(int(fd), queued, syscall.MSG_PEEK)
		return !errors.Is(err, syscall.EAGAIN)
	}))
	labtest.Check(t, err)
	return queued[:n]
}

func TestFullBacklogDropsTheOldest(t *testing.T) {
	q := backlog{limit: 2}
	const perBatch = batchSize / 128
	for i := range 3 * perBatch {
		q.add(lossTemplate, slices.Repeat([]byte{byte(i)}, 126))
	}
	first := q.next()
	q.wrote(first, 100)
	q.release(99)
	q.rewind()
	if q.next() != first || first.data[2] != perBatch {
		t.Errorf("the oldest record is %d", q.next().data[2])
	}
	q.wrote(first, 50)
	q.release(50)
	q.abandon()
	if sent, dropped := q.counts(); sent != perBatch || dropped != 2*perBatch {
		t.Errorf("sent %d, dropped %d", sent, dropped)
	}
}
