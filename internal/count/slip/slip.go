// Package slip finds the likely mistake in the selector of a flow that has never had a
// packet, from the connections of its host, and says what to type.
package slip

import (
	"net/netip"
	"strings"
	"sync/atomic"
	"time"
	"unique"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/conntrack"
	"github.com/flowpm/flowpm/internal/count/sockets"
	"github.com/flowpm/flowpm/report"
)

// General is the advice in an idle interval's reason, which a Finder replaces.
const General = "check the addresses, protocol and ports"

// Asked is a flow as its user wrote it, from this host to a Responder.
type Asked struct {
	// Flow may lack either address.
	Flow      counters.Flow
	Responder netip.AddrPort
	// OtherWay is nil unless the other direction is measured too.
	OtherWay *Memo
}

// Finder serves any number of flows, and is safe for concurrent use.
type Finder struct {
	watch *sockets.Watch
	spell Spelling
	// life is how long a flow keeps its hint before the host is looked at again.
	life  time.Duration
	epoch time.Time
}

// NewFinder returns a Finder that looks at the host only once a flow is idle.
func NewFinder(spell Spelling, life time.Duration) *Finder {
	return &Finder{watch: sockets.NewWatch(connections), spell: spell, life: life, epoch: time.Now()}
}

// connections adds those that the host tracks to its sockets. They also show what it
// forwards, and the peers of UDP sockets that are not connected.
func connections() []sockets.Socket {
	found := sockets.Read()
	for _, p := range conntrack.Tracked() {
		local, remote := netip.AddrPortFrom(p.Src, p.SrcPort), netip.AddrPortFrom(p.Dst, p.DstPort)
		found = append(found, sockets.Socket{Proto: p.Proto, Local: local, Remote: remote})
	}
	return found
}

// Memo is what a Finder keeps of one direction of a flow. The zero value is ready.
type Memo struct {
	// reason is shared, as thousands of flows may have the same.
	reason unique.Handle[string]
	// until is how long after the Finder's epoch the reason stands.
	until time.Duration
	// founded says that the reason tells of something seen, which may since have gone.
	founded bool
	// hadTraffic is also read for the other direction.
	hadTraffic atomic.Bool
}

// Explain takes each of a flow's intervals, and makes an idle one's advice fit. One
// goroutine uses a Memo at a time.
func (f *Finder) Explain(iv *report.Interval, asked *Asked, memo *Memo) {
	if iv.Status == report.OK {
		memo.hadTraffic.Store(true)
	}
	if iv.Status != report.Idle {
		return
	}
	// A reason that goes on to name an obstacle has a better cause than a slip.
	finding, general := strings.CutSuffix(iv.Reason.Value, General)
	if !general {
		return
	}
	if memo.hadTraffic.Load() || asked.OtherWay != nil && asked.OtherWay.hadTraffic.Load() { // the selector is right
		iv.Reason.Value = strings.TrimSuffix(finding, ": ")
		return
	}
	if now := time.Since(f.epoch); now >= memo.until {
		table := f.watch.Recent()
		if table == nil {
			return
		}
		text, founded := newSearch(asked, iv.Direction, table, f.spell).hint()
		if founded || !memo.founded {
			memo.reason, memo.founded = unique.Make(finding+text), founded
		}
		memo.until = now + f.life
	}
	iv.Reason.Value = memo.reason.Value()
}
