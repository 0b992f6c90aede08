package shaper

import (
	"errors"
	"math"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// options builds a shaper's TCA_OPTIONS from those that the kernel gave, so
// that what it does not change survives. Rates are in bytes a second.
type options interface {
	// at returns them at another rate, with bursts of as many bytes as before.
	at(rate uint64) *nl.RtAttr
	original() *nl.RtAttr
}

// attributes are netlink attributes, by type.
type attributes map[uint16][]byte

var errShortOptions = errors.New("the kernel's description of it is too short")

// rate returns a 64-bit attribute, which is there only if spec is too narrow.
func (a attributes) rate(wide uint16, spec nl.TcRateSpec) uint64 {
	if len(a[wide]) == 8 {
		return nl.NativeEndian().Uint64(a[wide])
	}
	return uint64(spec.Rate)
}

// drops reads the count in struct tc_stats, which follows the bytes and packets.
func (a attributes) drops() uint32 {
	const offset = 8 + 4
	if stats := a[unix.TCA_STATS]; len(stats) >= offset+4 {
		return nl.NativeEndian().Uint32(stats[offset:])
	}
	return 0
}

// putRate is the reverse of attributes.rate.
func putRate(to *nl.RtAttr, wide int, spec *nl.TcRateSpec, rate uint64) {
	spec.Rate = uint32(min(rate, math.MaxUint32))
	if rate > math.MaxUint32 {
		to.AddRtAttr(wide, nl.Uint64Attr(rate))
	}
}

// rescale keeps a burst's size: the kernel holds it as the time that it takes to send.
func rescale(ticks uint32, from, to uint64) uint32 {
	if from == to {
		return ticks
	}
	return uint32(min(math.Ceil(float64(ticks)*float64(from)/float64(to)), math.MaxUint32))
}

type tbf struct {
	parms      nl.TcTbfQopt
	rate, peak uint64
}

func newTBF(a attributes) (options, error) {
	if len(a[nl.TCA_TBF_PARMS]) < nl.SizeofTcTbfQopt {
		return nil, errShortOptions
	}
	p := *nl.DeserializeTcTbfQopt(a[nl.TCA_TBF_PARMS])
	return tbf{p, a.rate(nl.TCA_TBF_RATE64, p.Rate), a.rate(nl.TCA_TBF_PRATE64, p.Peakrate)}, nil
}

func (t tbf) original() *nl.RtAttr { return t.at(t.rate) }

func (t tbf) at(rate uint64) *nl.RtAttr {
	if t.peak != 0 {
		rate = min(rate, t.peak-1) // the kernel demands a rate below the peak
	}
	attr, p := nl.NewRtAttr(unix.TCA_OPTIONS, nil), t.parms
	putRate(attr, nl.TCA_TBF_RATE64, &p.Rate, rate)
	putRate(attr, nl.TCA_TBF_PRATE64, &p.Peakrate, t.peak)
	p.Buffer = rescale(p.Buffer, t.rate, rate)
	attr.AddRtAttr(nl.TCA_TBF_PARMS, p.Serialize())
	return attr
}

type htb struct {
	parms      nl.TcHtbCopt
	rate, ceil uint64
	hasParent  bool
}

func newHTB(a attributes, hasParent bool) (options, error) {
	if len(a[nl.TCA_HTB_PARMS]) < nl.SizeofTcHtbCopt {
		return nil, errShortOptions
	}
	p := *nl.DeserializeTcHtbCopt(a[nl.TCA_HTB_PARMS])
	return htb{p, a.rate(nl.TCA_HTB_RATE64, p.Rate), a.rate(nl.TCA_HTB_CEIL64, p.Ceil), hasParent}, nil
}

func (h htb) original() *nl.RtAttr { return h.with(h.rate, h.ceil) }

// at never raises the guarantee of a class that borrows: its siblings would pay.
func (h htb) at(rate uint64) *nl.RtAttr {
	if h.hasParent && h.rate < h.ceil {
		return h.with(min(h.rate, rate), rate)
	}
	return h.with(rate, rate)
}

func (h htb) with(rate, ceil uint64) *nl.RtAttr {
	attr, p := nl.NewRtAttr(unix.TCA_OPTIONS, nil), h.parms
	putRate(attr, nl.TCA_HTB_RATE64, &p.Rate, rate)
	putRate(attr, nl.TCA_HTB_CEIL64, &p.Ceil, ceil)
	p.Buffer, p.Cbuffer = rescale(p.Buffer, h.rate, rate), rescale(p.Cbuffer, h.ceil, ceil)
	attr.AddRtAttr(nl.TCA_HTB_PARMS, p.Serialize())
	return attr
}
