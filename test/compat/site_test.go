package compat

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// daemonHTTP is on the loopback interface of a lab host.
const daemonHTTP = "127.0.0.1:9642"

// The names of a site's flows, one for each method.
var siteFlows = []string{"active", "marked", "labelled"}

// site has every feature of one version turned on, over a link that loses and delays.
// The daemon on A has all three methods' results, and the one on B is their far end.
type site struct {
	*lab.Path
	near, far *labtest.Process
	history   string
}

func newSite(t *testing.T, v version) *site {
	t.Helper()
	labtest.NeedRoot(t)
	s := &site{Path: labtest.Path(t, lab.Faulty), history: filepath.Join(t.TempDir(), "history.db")}
	// Some figures are only of blocks that lose nothing, so the loss is sparse.
	s.Link.Forward.Set(lab.Faults{DropEvery: 293, Delay: 2 * time.Millisecond}, lab.Business)
	marked := lab.Marking{Port: appPort + 1, Family: lab.IPv4, LossBit: "dscp0", Delay: "single", DelayBit: "dscp4"}
	lsp := lab.LSP{Name: "labelled", From: s.Link.A, Synonyms: 2001, DelayLabels: 1, DelayBatches: "inside", Period: time.Second}
	active := fmt.Sprintf(`[[flow]]
name = "active"
responder = %q
dport = %d
interval = "200ms"
warning = "rtt=1us"
min_rate = "1mbit"
max_rate = "9mbit"
`, s.B.Addr(lab.IPv4), appPort)
	declared := fmt.Sprintf("[[mcp.flow]]\nid = %d\nname = 'marked'\nupstream = [1]\ndownstream = [2]\n", marked.Port)

	s.far = v.daemon(t, s.B, "fpm-responder --http "+daemonHTTP,
		lab.AgentSection(2, s.A)+marked.Section("downstream")+lsp.EgressSection())
	s.near = v.daemon(t, s.A, "fpm-initiator serve --http "+daemonHTTP,
		s.historySection()+active+lab.AgentSection(1, s.A)+marked.Section("upstream")+lsp.IngressSection()+collector+declared)
	stream(t, s.A, s.B, lab.IPv4, appPort)
	stream(t, s.A, s.B, marked.Family, marked.Port)
	labtest.KeepSending(t, func(ctx context.Context) error { return lsp.Send(ctx, math.MaxInt16, 100) })
	return s
}

func (s *site) historySection() string { return fmt.Sprintf("[history]\npath = %q\n", s.history) }

func get(t *testing.T, h *lab.Host, route string) string {
	t.Helper()
	body, err := labtest.Get(h, "http://"+daemonHTTP+route)
	labtest.Check(t, err)
	return body
}
