package lab_test

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

var udpHeaders = map[lab.Family]int64{lab.IPv4: 28, lab.IPv6: 48}

// carry sends a flow from A to B, and returns the link's and the sink's counts.
func carry(t *testing.T, p *lab.Path, family lab.Family, flow lab.UDPFlow) (lab.Truth, lab.Arrivals) {
	t.Helper()
	flow.To = p.B.AddrPort(family, 9000)
	sink, err := p.B.SinkUDP(flow.To)
	labtest.Check(t, err)
	_, err = p.A.SendUDP(t.Context(), flow)
	labtest.Check(t, err)
	labtest.Check(t, p.Link.Drain())
	truth := p.Link.Forward.Truth(lab.Business)
	arrivals, err := sink.Wait(truth.Delivered.Packets)
	labtest.Check(t, err)
	return truth, arrivals
}

func forFamilies(t *testing.T, test func(*testing.T, *lab.Path, lab.Family)) {
	t.Parallel()
	for _, family := range lab.Families {
		t.Run(family.String(), func(t *testing.T) { test(t, labtest.Path(t, lab.Faulty), family) })
	}
}

func datagrams(family lab.Family, n, size int64) lab.Count {
	return lab.Count{Packets: n, Bytes: n * (size + udpHeaders[family]), PayloadBytes: n * size}
}

func TestTruthSurvivesAnUnpacedSender(t *testing.T) {
	forFamilies(t, func(t *testing.T, p *lab.Path, family lab.Family) {
		p.Link.Forward.Set(lab.Faults{DropEvery: 100}, lab.Business)
		truth, arrivals := carry(t, p, family, lab.UDPFlow{Packets: 50_000})
		want := lab.Truth{
			Offered:   datagrams(family, 50_000, 100),
			Dropped:   datagrams(family, 500, 100),
			Delivered: datagrams(family, 49_500, 100),
		}
		if truth != want || arrivals.Packets != 49_500 {
			t.Errorf("got %+v and %d arrivals, want %+v", truth, arrivals.Packets, want)
		}
	})
}

func TestAggregatesCrossAsSegments(t *testing.T) {
	forFamilies(t, func(t *testing.T, p *lab.Path, family lab.Family) {
		truth, _ := carry(t, p, family, lab.UDPFlow{Packets: 95, Size: 1000, Aggregate: 10})
		if want := datagrams(family, 95, 1000); truth.Delivered != want {
			t.Errorf("delivered %+v, want %+v", truth.Delivered, want)
		}
	})
}

func TestTCPRecoversFromDrops(t *testing.T) {
	forFamilies(t, func(t *testing.T, p *lab.Path, family lab.Family) {
		const size = 3_000_000
		p.Link.Forward.Set(lab.Faults{DropEvery: 200}, lab.Business)
		to := p.B.AddrPort(family, 9000)
		sink, err := p.B.SinkTCP(to)
		labtest.Check(t, err)
		labtest.Check(t, p.A.SendTCP(t.Context(), lab.TCPFlow{To: to, Bytes: size}))
		labtest.Check(t, p.Link.Drain())
		truth := p.Link.Forward.Truth(lab.Business)
		if sink.Bytes() != size || truth.Delivered.PayloadBytes < size || truth.Dropped.Packets < size/1500/200 {
			t.Errorf("the sink read %d of %d bytes; the link says %+v", sink.Bytes(), size, truth)
		}
	})
}

func TestRemarkedDuplicatesReachTheApplication(t *testing.T) {
	forFamilies(t, func(t *testing.T, p *lab.Path, family lab.Family) {
		p.Link.Set(lab.Faults{DuplicateEvery: 5, Delay: time.Millisecond, Rewrite: lab.Remark(10)})
		truth, arrivals := carry(t, p, family, lab.UDPFlow{Packets: 50, DSCP: 46})
		if truth.Duplicated.Packets != 10 || arrivals.ByDSCP[10] != 60 {
			t.Errorf("got %+v and %+v, want 60 arrivals with DSCP 10", truth, arrivals)
		}
	})
}

func TestFragmentsAreBusiness(t *testing.T) {
	forFamilies(t, func(t *testing.T, p *lab.Path, family lab.Family) {
		_, err := p.A.SendUDP(t.Context(), lab.UDPFlow{To: p.B.AddrPort(family, 9000), Packets: 10, Size: 3000})
		labtest.Check(t, err)
		labtest.Check(t, p.Link.Drain())
		if got := p.Link.Forward.Truth(lab.Business).Delivered; got.Packets != 30 || got.PayloadBytes != 30_000 {
			t.Errorf("delivered %+v, want 30 fragments with 30,000 bytes", got)
		}
	})
}

func TestHeldPacketsWaitAndAreOvertaken(t *testing.T) {
	t.Parallel()
	p := labtest.Path(t, lab.Faulty)
	faults := lab.Faults{Delay: 5 * time.Millisecond, ReorderEvery: 2, ReorderBy: time.Second}
	p.Link.Forward.Set(faults, lab.Business)
	var order []uint64
	p.Link.Forward.Observe(func(pass lab.Passage) {
		if pass.Class == lab.Business {
			order = append(order, binary.BigEndian.Uint64(pass.Payload))
			if held := pass.Out.Sub(pass.In); held < faults.Delay {
				t.Errorf("a packet was held only %v", held)
			}
		}
	})
	carry(t, p, lab.IPv4, lab.UDPFlow{Packets: 6, Aggregate: 6})
	if want := []uint64{0, 2, 4, 1, 3, 5}; !slices.Equal(order, want) {
		t.Errorf("packets left as %v, want %v", order, want)
	}
}

func TestFaultsKeepToTheirClass(t *testing.T) {
	t.Parallel()
	p := labtest.Path(t, lab.Faulty)
	p.Link.Forward.Set(lab.Faults{Dark: true}, lab.FM)
	conn, err := p.A.ListenUDP(p.A.AddrPort(lab.IPv4, 0))
	labtest.Check(t, err)
	defer conn.Close()
	for _, first := range []byte{0x11, 0x13, 0x13, 0x14, 0x15} {
		_, err := conn.WriteToUDPAddrPort([]byte{first, 0, 0, 0}, p.B.AddrPort(lab.IPv4, lab.FPMPort))
		labtest.Check(t, err)
	}
	carry(t, p, lab.IPv4, lab.UDPFlow{Packets: 3})
	for class, want := range map[lab.Class][2]int64{lab.FM: {2, 0}, lab.BR: {0, 1}, lab.Control: {0, 2}, lab.Business: {0, 3}} {
		truth := p.Link.Forward.Truth(class)
		if got := [2]int64{truth.Dropped.Packets, truth.Delivered.Packets}; got != want {
			t.Errorf("class %d: dropped and delivered %v, want %v", class, got, want)
		}
	}
}

func TestOverflowVoidsTheTruth(t *testing.T) {
	t.Parallel()
	p := labtest.Path(t, lab.Faulty)
	resume := make(chan struct{})
	p.Link.Forward.Observe(func(pass lab.Passage) {
		if pass.Proto == unix.IPPROTO_UDP {
			<-resume
		}
	})
	conn, err := p.A.ListenUDP(p.A.AddrPort(lab.IPv4, 0))
	labtest.Check(t, err)
	defer conn.Close()
	for i := 0; i < 10_000 && err == nil; i++ {
		_, err = conn.WriteToUDPAddrPort(nil, p.B.AddrPort(lab.IPv4, 9000))
	}
	close(resume)
	labtest.Check(t, err)
	if p.Link.Drain() == nil {
		t.Error("Drain vouched for counts that missed frames")
	}
}
