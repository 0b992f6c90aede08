package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// latest returns the newest record of the only flow.
func (p *probe) latest() (iv report.Interval) {
	p.board.Each(live.Key{}, func(f *live.Flow) bool { iv = f.Latest; return false })
	return iv
}

// responderPort starts a Responder on 127.0.0.1.
func responderPort(t *testing.T, meter *idleMeter) uint16 {
	far := start(t, "responder.listen = '127.0.0.1:0'", meter, Responder)
	t.Cleanup(func() { labtest.Check(t, far.stopped()) })
	return serviceOf[*responderService](far).responder.Addr().Port()
}

func TestALegGoesOnToTheAddressThatAnswers(t *testing.T) {
	meter := new(idleMeter)
	port := responderPort(t, meter)
	near := start(t, "", meter, Flows)
	near.dns.Store("far.test", []netip.Addr{netip.IPv6Loopback(), netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("127.0.0.1")})
	near.reloadWith(t, fmt.Sprintf("[[flow]]\nresponder = 'far.test:%d'\nsrc = '127.0.0.1'\ndport = 1\ninterval = 0.1\ntimeout = 1", port))
	labtest.Eventually(t, "a measured interval", func() bool { return near.latest().Status == report.Idle })
	labtest.Check(t, near.stopped())
}

func TestALegIsDownUntilItsNameIsKnownAndEndsWithItsCount(t *testing.T) {
	meter := new(idleMeter)
	port := responderPort(t, meter)
	near := start(t, fmt.Sprintf("[[flow]]\nresponder = 'far.test:%d'\ndport = 1\ninterval = 0.1\ncount = 3\ndirection = 'both'", port), meter, Flows)
	labtest.Eventually(t, "both legs to be down", func() bool { return near.flowsWith(report.Down) == 2 })
	if reason := near.latest().Reason.Value; !strings.Contains(reason, "cannot resolve far.test") {
		t.Errorf("the reason is %q", reason)
	}
	near.dns.Store("far.test", []netip.Addr{netip.MustParseAddr("127.0.0.1")})
	labtest.Eventually(t, "the flow to end", func() bool { return near.board.Stats().Flows == 0 })
	labtest.Check(t, errors.Join(near.daemon.health(), near.stopped()))
}
