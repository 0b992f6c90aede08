package lab

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Script runs a tool such as `ip -batch -` in the host, with a script as its input.
func (h *Host) Script(script, tool string, args ...string) error {
	var output bytes.Buffer
	cmd := exec.Command(tool, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(script), &output, &output
	if err := h.Start(cmd); err != nil {
		return err
	}
	if err := cmd.Wait(); err != nil {
		return fmt.Errorf("host %s: %v: %w\n%sin:\n%s", h.Name, cmd, err, &output, script)
	}
	return nil
}

// Namespace is a path by which `ip link` can name the host.
func (h *Host) Namespace() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(h.ns)) }

// NextIndex is an interface index that no other in any lab has, for a script's veth.
func NextIndex() int { return 1000 + int(lastIndex.Add(1)) }

// Settle waits until the interfaces that a script set up can send and receive.
func (h *Host) Settle() error {
	return h.Do(func() error {
		links, err := netlink.LinkList()
		if err != nil {
			return err
		}
		// A bridge's state follows its ports', so the first round may see it too early.
		for _, link := range append(links, links...) {
			if err := awaitRunning(link); err != nil {
				return fmt.Errorf("host %s, interface %s: %w", h.Name, link.Attrs().Name, err)
			}
		}
		addrs, err := netlink.AddrList(nil, netlink.FAMILY_V6)
		for _, a := range addrs {
			if addr, _ := netip.AddrFromSlice(a.IP); addr.IsGlobalUnicast() {
				err = errors.Join(err, awaitAddr(addr))
			}
		}
		return err
	})
}

// awaitRunning also takes an interface that never reports a carrier, as a tunnel does not.
func awaitRunning(link netlink.Link) error {
	if link.Type() == "veth" {
		return awaitCarrier(link)
	}
	const running = unix.IFF_RUNNING | unix.IFF_LOWER_UP
	return poll("the interface did not come up", func() bool {
		now, err := netlink.LinkByIndex(link.Attrs().Index)
		return err == nil && (now.Attrs().RawFlags&running == running || now.Attrs().RawFlags&unix.IFF_UP == 0)
	})
}
