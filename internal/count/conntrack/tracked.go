package conntrack

import (
	"os"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/counters"
)

// maxTracked is the most connections that are worth reading for Tracked.
const maxTracked = 1 << 14

// Tracked returns both directions of each connection in the calling thread's namespace, as
// they are before any NAT. It returns none if there are very many, or on any failure.
func Tracked() (found []counters.Packet) {
	// Asking a kernel that tracks nothing would load its modules.
	text, _ := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_count")
	if count, _ := strconv.Atoi(strings.TrimSpace(string(text))); count == 0 || count > maxTracked {
		return nil
	}
	request := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_CTNETLINK<<8|nl.IPCTNL_MSG_CT_GET, unix.NLM_F_DUMP)
	request.AddData(&nl.Nfgenmsg{Version: unix.NFNETLINK_V0})
	table, err := Read(request)
	if err != nil {
		return nil
	}
	for _, p := range table.passages {
		found = append(found, p.Before)
	}
	return found
}
