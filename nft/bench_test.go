package nft

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
)

func forEachLoad(b *testing.B, sizes []int, run func(b *testing.B, proto counters.Protocol, points int)) {
	for _, proto := range []counters.Protocol{counters.UDP, counters.TCP} {
		for _, points := range sizes {
			b.Run(fmt.Sprintf("%s/%d", proto, points), func(b *testing.B) { run(b, proto, points) })
		}
	}
}

// BenchmarkOpen opens all the points at once, then closes them.
func BenchmarkOpen(b *testing.B) {
	forEachLoad(b, []int{1000, 10000}, func(b *testing.B, proto counters.Protocol, points int) {
		m := openMeter(b, labtest.Host(b))
		var opening time.Duration
		for b.Loop() {
			start := time.Now()
			opened := openPoints(b, m, proto, points)
			opening += time.Since(start)
			atOnce(b, points, func(i int) error { return opened[i].Close() })
		}
		b.ReportMetric(float64(opening.Milliseconds())/float64(b.N), "open-ms/op")
	})
}

// BenchmarkCut gives, as cut-ns/op, the time to cut one of many points after its FM.
func BenchmarkCut(b *testing.B) {
	forEachLoad(b, []int{1, 10000}, func(b *testing.B, proto counters.Protocol, points int) {
		r := suite.NewRig(b, lab.Direct, lab.IPv4)
		openPoints(b, r.Meters[counters.Sending].(*Meter), proto, points-1)
		r.Flow.Proto = proto
		session := r.Open(r.Flow)
		var cutting time.Duration
		for b.Loop() {
			session.FM()
			start := time.Now()
			_, err := session.Ends[counters.Sending].Cut()
			cutting += time.Since(start)
			labtest.Check(b, err)
			time.Sleep(5 * time.Millisecond) // sessions do not cut back to back
		}
		b.ReportMetric(float64(cutting.Nanoseconds())/float64(b.N), "cut-ns/op")
	})
}

// BenchmarkTaps gives the time that each of a Group's calls takes with many taps,
// which all have a packet in every block.
func BenchmarkTaps(b *testing.B) {
	forEachLoad(b, []int{10000, 50000}, func(b *testing.B, proto counters.Protocol, n int) {
		h := labtest.Host(b)
		m, taps := openMarker(b, h), manyTaps(mark.Upstream, proto, n)
		loopback := netip.MustParseAddr("127.0.0.1")
		for i := range taps {
			taps[i].Selector.Src, taps[i].Selector.Dst = counters.Host(loopback), counters.Host(loopback)
		}
		var conn net.PacketConn
		labtest.Check(b, h.Do(func() (err error) {
			conn, err = net.ListenPacket(fmt.Sprintf("ip4:%d", proto), loopback.String())
			return err
		}))
		defer conn.Close()
		spent := map[string]time.Duration{}
		timed := func(name string, f func() error) {
			start := time.Now()
			labtest.Check(b, f())
			spent[name] += time.Since(start)
		}
		g, ids := openTaps(b, m, nil)
		readings, packet := make([]mark.Reading, n), make([]byte, 32)
		packet[12] = 8 << 4 // as a TCP header, its length in words
		for b.Loop() {
			timed("add", func() (err error) { ids, err = g.Add(taps); return err })
			timed("flip", func() error { return g.Flip(1) })
			for _, t := range taps {
				copy(packet[2:], be16(t.Selector.DstPort))
				_, err := conn.WriteTo(packet, &net.IPAddr{IP: loopback.AsSlice()})
				labtest.Check(b, err)
			}
			timed("read", func() error { return g.Read(1, ids, readings) })
			if i := slices.IndexFunc(readings, func(r mark.Reading) bool { return r.Packets != 1 || r.Timestamp.IsZero() }); i >= 0 {
				b.Fatalf("tap %d: %+v", i, readings[i])
			}
			timed("reread", func() error { return g.Read(1, ids, readings) })
			timed("rearm", func() error { return g.Rearm(1) })
			timed("remove", func() error { return g.Remove(ids) })
		}
		for name, d := range spent {
			b.ReportMetric(d.Seconds()*1000/float64(b.N), name+"-ms/op")
		}
	})
}
