package daemon

import (
	"fmt"
	"net"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestReloadsAddChangeAndRemoveTheAgentAndTheMCPWithoutPrivilege(t *testing.T) {
	const collect = "[mcp]\nlisten = 'tcp://127.0.0.1:0'\n"
	p := start(t, "", nil, Flows, MCP, Agent)
	running := &serviceOf[*mcpService](p).running
	p.reloadWith(t, collect)
	m := running.Load()
	for i, id := range []uint32{4, 5} {
		p.reloadWith(t, fmt.Sprintf("%s[agent]\nid = %d\nmcp = '%s'", collect, id, m.Addrs()[0]))
		labtest.Eventually(t, "the agent's status", func() bool {
			agents := m.Agents()
			return len(agents) > i && agents[i].ID == id
		})
	}
	p.reloadWith(t, "")
	if running.Load() != nil {
		t.Error("the MCP outlived its section")
	}
	labtest.Check(t, p.stopped())
}

func TestARefusedReloadFreesThePortsThatItTook(t *testing.T) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	labtest.Check(t, free.Close())
	p := start(t, "", nil, MCP, Flows)
	collect := fmt.Sprintf("[mcp]\nlisten = 'tcp://%s'\n", free.Addr())
	p.signal(t, collect+"[[flow]]\nresponder = '127.0.0.1'") // without privilege, the flow is refused
	p.reloadWith(t, collect)
	if serviceOf[*mcpService](p).running.Load() == nil {
		t.Error("the MCP is not running")
	}
	labtest.Check(t, p.stopped())
}
