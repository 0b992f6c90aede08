package sockets

import (
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestTheKernelListsBothEndsOfAConnection(t *testing.T) {
	h := labtest.Host(t)
	for _, loopback := range []string{"127.0.0.1", "::1"} {
		server := netip.AddrPortFrom(netip.MustParseAddr(loopback), 9000)
		var client netip.AddrPort
		var found []Socket
		labtest.Check(t, h.Do(func() error {
			listener, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(server))
			if err != nil {
				return err
			}
			defer listener.Close()
			conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server))
			if err != nil {
				return err
			}
			client, found = netip.MustParseAddrPort(conn.LocalAddr().String()), Read()
			return conn.Close()
		}))
		connected := Socket{Proto: counters.UDP, Local: client, Remote: server}
		if !slices.Contains(found, connected) || !slices.Contains(found, Socket{Proto: counters.UDP, Local: server}) {
			t.Errorf("%s: found %v", loopback, found)
		}
		flow := counters.Flow{Src: counters.Host(client.Addr()), Dst: counters.Host(server.Addr()), Proto: counters.UDP, DstPort: 9000}
		if sending := slices.Collect(NewTable(found).Sending(flow)); !slices.Equal(sending, []Socket{connected}) {
			t.Errorf("%s is sent by %v", flow, sending)
		}
	}
}

func TestAnyNumberOfFlowsShareAReading(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var readings atomic.Int64
		w := NewWatch(func() []Socket { readings.Add(1); return nil })
		for range 3 {
			for range 10_000 {
				w.Recent()
			}
			time.Sleep(tableLife)
		}
		if n := readings.Load(); n != 3 {
			t.Errorf("%d readings in 3 s", n)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(make([]byte, 72))
	f.Fuzz(func(t *testing.T, message []byte) {
		if s, err := parse(counters.TCP, message); err == nil && !s.Local.IsValid() {
			t.Errorf("%x gives %v", message, s)
		}
	})
}
