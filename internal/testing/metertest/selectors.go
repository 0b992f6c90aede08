package metertest

import (
	"net"
	"net/netip"
	"sync"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"golang.org/x/sys/unix"
)

// selectors opens every form of selector at once, so that they overlap.
func selectors(r *Rig) {
	open := func(srcPort, dstPort uint16, byDSCP bool, dscp counters.DSCP) *Session {
		f := r.Flow
		f.SrcPort, f.DstPort, f.ByDSCP, f.DSCP = srcPort, dstPort, byDSCP, dscp
		return r.Open(f)
	}
	const ef, ecnCapable = 46, 2
	all, bestEffort, expedited := open(0, 0, false, ef), open(0, 0, true, 0), open(0, 0, true, ef)
	bySrc, byDst, byBoth := open(SrcPort, 0, false, 0), open(0, DstPort, false, 0), open(SrcPort, DstPort, false, 0)
	reverse := r.Open(r.Flow.Reverse())

	other := r.businessPipe(SrcPort+1, DstPort+1)
	r.SetIPOption(other.from, unix.IP_TOS, unix.IPV6_TCLASS, ef<<2|ecnCapable)
	both := r.Send(3, 100)
	(&pipe{r, r.business.from, other.to}).pass(make([]byte, 10))
	(&pipe{r, other.from, r.business.to}).pass(nil)
	srcOnly, dstOnly := r.Datagrams(1, 10), r.Datagrams(1, 0)
	// FPM's own packets, to and from the Responder's port.
	all.FM()
	(&pipe{r, r.Listen(r.Path.Source, r.Family, ResponderPort), r.business.to}).pass(nil)

	all.WantPeek(sum(both, srcOnly, dstOnly))
	bestEffort.WantPeek(sum(both, srcOnly))
	expedited.WantPeek(dstOnly)
	bySrc.WantPeek(sum(both, srcOnly))
	byDst.WantPeek(sum(both, dstOnly))
	byBoth.WantPeek(both)
	reverse.WantPeek(counters.Counts{})
}

// wideSelectors has those that go beyond the FPM draft's.
func wideSelectors(r *Rig) {
	const ef, experimental = 46, 253
	open := func(change func(*counters.Flow)) *Session {
		f := r.Flow
		f.DstPort = 0
		change(&f)
		return r.Open(f)
	}
	ports := func(text string) (set counters.Ports) {
		labtest.Check(r, set.UnmarshalText([]byte(text)))
		return set
	}
	shorten := func(p netip.Prefix, by int) netip.Prefix { return netip.PrefixFrom(p.Addr(), p.Bits()-by) }
	prefixes := open(func(f *counters.Flow) { f.Src, f.Dst = shorten(f.Src, f.Src.Bits()), shorten(f.Dst, 5) })
	otherPrefix := open(func(f *counters.Flow) { f.Dst = shorten(f.Src, 1) })
	list := open(func(f *counters.Flow) { f.DstPorts = ports("53,8990-9000,9002") })
	ranges := open(func(f *counters.Flow) { f.SrcPorts, f.DstPorts = ports("8001-8009"), ports("9000-9001") })
	class := open(func(f *counters.Flow) { f.DstPort, f.ByDSCP, f.DSCP = DstPort, true, ef })
	anyPorted := open(func(f *counters.Flow) { f.AnyProto, f.DstPort = true, DstPort })
	anything := open(func(f *counters.Flow) { f.AnyProto = true })

	other := r.businessPipe(SrcPort+1, DstPort+1)
	r.SetIPOption(other.from, unix.IP_TOS, unix.IPV6_TCLASS, ef<<2)
	plain := r.Send(3, 100)
	other.pass(make([]byte, 10))
	(&pipe{r, other.from, r.business.to}).pass(make([]byte, 20))
	toOtherPort, expedited := r.Datagrams(1, 10), r.Datagrams(1, 20)
	class.FM()

	prefixes.WantPeek(sum(plain, toOtherPort, expedited))
	otherPrefix.WantPeek(counters.Counts{})
	list.WantPeek(sum(plain, expedited))
	ranges.WantPeek(sum(toOtherPort, expedited))
	anyPorted.WantPeek(sum(plain, expedited))
	for side, got := range class.Cut() {
		if got.Counts != expedited || !got.CountsOtherClasses || got.OtherClasses != plain.Packets {
			r.Errorf("side %d, by class: %+v, want %+v and %d of other classes", side, got, expedited, plain.Packets)
		}
	}

	// Neighbour discovery is over by now, and would count too.
	before, err := anything.Ends[counters.Sending].Peek()
	labtest.Check(r, err)
	r.rawPipe(experimental)(make([]byte, 33))
	anything.FM()
	anything.WantPeek(sum(before, r.Packets(1, 0, 33), r.Send(2, 100)))
}

func repeatedFlow(r *Rig) {
	first := r.Open(r.Flow)
	early := r.Send(2, 100)
	second := r.Open(r.Flow)
	middle := r.Send(3, 100)
	first.WantPeek(sum(early, middle))
	first.Close()
	second.WantPeek(sum(middle, r.Send(4, 100)))
}

func otherProtocol(r *Rig) {
	const experimental = 253
	f := r.Flow
	f.Proto, f.DstPort = experimental, 0
	session := r.Open(f)
	r.rawPipe(experimental)(make([]byte, 33))
	r.Send(1, 100)
	session.WantPeek(r.Packets(1, 0, 33))
}

// rawPipe returns a function that passes one packet of an IP protocol.
func (r *Rig) rawPipe(proto counters.Protocol) func([]byte) {
	listen := func(h *lab.Host) (conn net.PacketConn) {
		network := map[lab.Family]string{lab.IPv4: "ip4:", lab.IPv6: "ip6:"}[r.Family] + proto.String()
		labtest.Check(r, h.Do(func() (err error) {
			conn, err = net.ListenPacket(network, h.Addr(r.Family).String())
			return err
		}))
		r.Cleanup(func() { conn.Close() })
		return conn
	}
	from, to := listen(r.Path.Source), listen(r.Path.Sink)
	return func(packet []byte) {
		_, err := from.WriteTo(packet, to.LocalAddr())
		labtest.Check(r, err)
		await(r, to)
	}
}

// churn counts one flow while others come and go.
func churn(r *Rig) {
	session := r.Open(r.Flow)
	var others sync.WaitGroup
	defer others.Wait()
	for i := range uint16(60) {
		f := r.Flow
		f.SrcPort, f.DstPort = i%2*SrcPort, DstPort+i/4
		side := counters.Side(i / 2 % 2)
		others.Go(func() {
			for range 3 {
				c, err := r.Meters[side].Open(r.Point(f, side, 1000+i))
				if err == nil {
					err = c.Close()
				}
				if err != nil {
					r.Error(err)
				}
			}
		})
	}
	session.WantPeek(r.Send(1000, 100))
}
