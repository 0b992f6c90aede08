package vmtest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// transited is A, on a cable to the router Middle, on a faulty link to B.
func transited(p *lab.Path) (err error) {
	var errs [3]error
	p.A, errs[0] = p.Host("ingress")
	p.Middle, errs[1] = p.Router("transit")
	p.B, errs[2] = p.Host("egress")
	err = errors.Join(errs[:]...)
	if err != nil {
		return err
	}
	p.Cable, err = p.Lab.Cable(p.A, p.Middle)
	if err == nil {
		p.Link, err = p.Lab.Link(p.Middle, p.B)
	}
	return err
}

// lspRig has an application that only labelled packets can reach.
type lspRig struct {
	*rig
	lsp    lab.LSP
	ledger *lab.BatchLedger
	// onSynonyms and onLabel count the application's datagrams on the link.
	onSynonyms, onLabel atomic.Int64
}

func newLSPRig(t *testing.T) *lspRig {
	p := labtest.Path(t, transited)
	// A long period and light traffic leave an emulated CPU time to answer queries.
	lsp := lab.LSP{Name: "vpn-blue", From: p.Cable.A, To: p.Link.B, Synonyms: 2001, Period: 3 * time.Second}
	r := &lspRig{
		rig: &rig{Path: p, t: t, app: netip.MustParseAddrPort("198.19.0.1:9000")},
		lsp: lsp, ledger: lab.NewBatchLedger(lsp, p.Link),
	}
	r.routeLabels()
	// An interface may drop packets in the moment that it gets a clsact qdisc: see docs/dataplanes.md.
	// The egress delivers through lo.
	for _, h := range []*lab.Host{p.A, p.B} {
		r.batch(h, "tc", "qdisc add dev eth0 clsact\nqdisc add dev lo clsact")
	}
	p.Link.Forward.Classify(r.classify)
	p.Link.Forward.Set(lab.Faults{DropEvery: 25, ReorderEvery: 7, ReorderBy: 20 * time.Millisecond}, lab.Business, lab.Other)
	return r
}

// routeLabels is the set-up of docs/sfl.md, with the lab's addresses.
func (r *lspRig) routeLabels() {
	r.batch(r.A, "ip", fmt.Sprintf("route add %v/32 encap mpls 500/1000 via %v dev eth0", r.app.Addr(), r.Middle.Addr(lab.IPv4)))
	r.batch(r.B, "ip", fmt.Sprintf("address add %v/32 dev lo", r.app.Addr()))
	for h, routes := range map[*lab.Host]string{
		r.Middle: fmt.Sprintf("route add 500 via inet %v dev eth1\n", r.B.Addr(lab.IPv4)),
		r.B:      "route add 1000 dev lo\nroute add 2001 dev lo\nroute add 2002 dev lo\n",
	} {
		r.check(h.Sysctl("net/mpls/platform_labels", "10000"))
		r.check(h.Sysctl("net/mpls/conf/eth0/input", "1"))
		file, err := r.File(routes)
		r.check(err)
		labtest.Run(r.t, h, labtest.Tool(r.t, "ip"), "-f", "mpls", "-batch", file)
	}
}

// classify leaves only the datagrams as Business, so that the link counts them apart.
func (r *lspRig) classify(p *lab.Packet) lab.Class {
	const protocolAt = 9
	switch {
	case p.Class != lab.Business:
		return p.Class
	case len(p.MPLS.Below) <= protocolAt || p.MPLS.Below[protocolAt] != unix.IPPROTO_UDP:
		return lab.Other
	case p.MPLS.Label(0) == lab.ServiceLabel:
		r.onLabel.Add(1)
	default:
		r.onSynonyms.Add(1)
	}
	return lab.Business
}

func (r *lspRig) daemon(h *lab.Host, command, dataplane, section string) *labtest.Process {
	r.t.Helper()
	file, err := r.File(section)
	r.check(err)
	words := append(strings.Fields(command), "--json", "--dataplane", dataplane, "--config", file)
	return labtest.Start(r.t, h, labtest.Binary(r.t, words[0]), words[1:]...)
}

// keepSending sends datagrams until finish, which demands that all that the link delivered arrived intact.
func (r *lspRig) keepSending() (finish func()) {
	sink, err := r.B.SinkUDP(r.app)
	r.check(err)
	ctx, cancel := context.WithCancel(r.t.Context())
	sent := make(chan int, 1)
	go func() {
		n, _ := r.A.SendUDP(ctx, lab.UDPFlow{To: r.app, Packets: math.MaxInt16, Rate: 20}) // ends by cancel, or the waits fail
		sent <- n
	}()
	return func() {
		cancel()
		packets := int64(<-sent)
		labtest.Eventually(r.t, "every datagram to reach the link", func() bool { return r.onLabel.Load()+r.onSynonyms.Load() == packets })
		r.check(r.Link.Drain())
		delivered := r.Link.Forward.Truth(lab.Business).Delivered.Packets
		if got, err := sink.Wait(delivered); err != nil || got.Packets != delivered || got.Garbled != 0 {
			r.t.Errorf("of %d datagrams the application has %d, and %d are garbled: %v", delivered, got.Packets, got.Garbled, err)
		}
	}
}

func (r *lspRig) awaitMore(what string, counts ...*atomic.Int64) {
	r.t.Helper()
	total := func() (datagrams int64) {
		for _, count := range counts {
			datagrams += count.Load()
		}
		return datagrams
	}
	enough := total() + 10
	labtest.Eventually(r.t, what, func() bool { return total() >= enough })
}

func (r *lspRig) transferByTCP() {
	r.t.Helper()
	const size = 30_000
	sink, err := r.B.SinkTCP(r.app)
	r.check(err)
	r.check(r.A.SendTCP(r.t.Context(), lab.TCPFlow{To: r.app, Bytes: size}))
	labtest.Eventually(r.t, "the whole transfer to arrive intact", func() bool { return sink.Bytes() == size })
}

func TestSFLOverKernelMPLS(t *testing.T) {
	for _, planes := range [][2]string{{"nft", "bpf"}, {"bpf", "nft"}} {
		t.Run(planes[0]+"-to-"+planes[1], func(t *testing.T) {
			r := newLSPRig(t)
			finish := r.keepSending()
			egress := r.daemon(r.B, "fpm-responder", planes[1], r.lsp.EgressSection())
			ingress := r.daemon(r.A, "fpm-initiator serve", planes[0], r.lsp.IngressSection())
			ingress.WaitLossyBatches(0, 1)
			r.transferByTCP()
			transferred := time.Now()
			ingress.WaitInterval(0, "a batch after the transfer", func(i report.Interval) bool {
				return i.Status == report.OK && i.Time.After(transferred)
			})

			r.awaitMore("datagrams on synonyms", &r.onSynonyms)
			egress.Kill()
			// The ingress goes on swapping for two periods, so now the label table alone delivers.
			r.awaitMore("datagrams without an egress daemon", &r.onSynonyms, &r.onLabel)
			ingress.Kill()
			r.awaitMore("the datagrams to have their own label", &r.onLabel)
			finish()
			labtest.WantExactBatches(t, r.ledger, ingress.Intervals())
		})
	}
}
