package nft

import (
	"encoding/binary"
	"net"
	"testing"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/netattr"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
	"golang.org/x/sys/unix"
)

// generation rises with each transaction in the namespace, and a listing starts again if it does.
func generation(t testing.TB, m *Meter) uint32 {
	t.Helper()
	r := m.table.reader
	r.mu.Lock()
	defer r.mu.Unlock()
	var request encoder
	request.message(unix.NFT_MSG_GETGEN, 0, unix.AF_UNSPEC, func() {})
	labtest.Check(t, r.socket.send(request.buf))
	answer, err := r.socket.receive()
	labtest.Check(t, err)
	return binary.BigEndian.Uint32(netattr.Find(answer.attrs, unix.NFTA_GEN_ID))
}

func TestAnAgentCommitsNothingFromBlockToBlock(t *testing.T) {
	m := openMarker(t, labtest.Host(t))
	initial := generation(t, m)
	var flows []mark.Flow
	for i, role := range []mark.Role{mark.Upstream, mark.Downstream} {
		tap := manyTaps(role, unix.IPPROTO_UDP, 2)[i]
		flows = append(flows, mark.Flow{
			ID: uint32(i + 1), Role: role, Selector: tap.Selector, Period: time.Second,
			LossBit: tap.LossBit, Delay: tap.Delay, DelayBit: tap.DelayBit,
		})
	}
	collector, err := net.ListenPacket("udp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer collector.Close()
	agent, err := mark.NewAgent(mark.AgentConfig{
		ID: 1, Collectors: []string{collector.LocalAddr().String()}, Clock: clock.Operator(),
		Marker: func(mark.Flow) (mark.Marker, error) { return m, nil },
	})
	labtest.Check(t, err)
	defer agent.Close()
	labtest.Check(t, agent.SetFlows(flows))
	started := generation(t, m)
	labtest.Eventually(t, "four blocks of each flow", func() bool { return agent.Stats().Blocks >= 8 })
	if now := generation(t, m); now != started || started == initial {
		t.Errorf("the generation went from %d to %d at the start, and then to %d", initial, started, now)
	}
}
