package lab

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Offload is a feature of an interface, by its name in `ethtool -k`.
type Offload string

// The offloads that change what a packet is. A veth starts with GRO off and
// the others on.
const (
	TSO4        Offload = "tx-tcp-segmentation"
	TSO6        Offload = "tx-tcp6-segmentation"
	USO         Offload = "tx-udp-segmentation"
	GSOList     Offload = "tx-gso-list"
	TxChecksums Offload = "tx-checksum-ip-generic"
	GRO         Offload = "rx-gro"
)

// Segmentation lists the offloads that let an aggregate leave a port whole.
// With them off, the kernel cuts it up after netfilter and tc have seen it,
// where a real network card would.
var Segmentation = []Offload{TSO4, TSO6, "tx-tcp-ecn-segmentation", "tx-tcp-mangleid-segmentation", USO, GSOList}

// SetOffloads switches offloads on or off.
func (p *Port) SetOffloads(on bool, offloads ...Offload) error {
	return p.Do(func(netlink.Link) error { return setOffloads(p.Name, on, offloads) })
}

// Coalesce makes the port merge arriving packets as a busy network card does:
// it turns GRO on, and holds each packet that long for others to join.
// It needs real root.
func (p *Port) Coalesce(hold time.Duration) error {
	return p.Do(func(netlink.Link) error {
		return errors.Join(
			writeSysfs("class/net/"+p.Name+"/gro_flush_timeout", strconv.FormatInt(int64(hold), 10)),
			setOffloads(p.Name, true, []Offload{GRO}))
	})
}

// writeSysfs uses a detached mount, since /sys shows the machine's interfaces.
func writeSysfs(name, value string) error {
	fs, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return fmt.Errorf("open sysfs: %w", err)
	}
	defer unix.Close(fs)
	if err := unix.FsconfigCreate(fs); err != nil {
		return fmt.Errorf("create sysfs: %w", err)
	}
	root, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("mount sysfs: %w", err)
	}
	defer unix.Close(root)
	return os.WriteFile(fmt.Sprintf("/proc/self/fd/%d/%s", root, name), []byte(value), 0)
}

// The ethtool structures of linux/ethtool.h, with room for maxFeatures.
const (
	maxFeatures      = 256
	featureStringSet = 4 // ETH_SS_FEATURES
)

type featureNames struct {
	cmd, set, count uint32
	names           [maxFeatures][32]byte
}

type featureChange struct {
	cmd, blocks uint32
	block       [maxFeatures / 32]struct{ valid, requested uint32 }
}

func setOffloads(device string, on bool, offloads []Offload) error {
	known := &featureNames{cmd: unix.ETHTOOL_GSTRINGS, set: featureStringSet}
	if err := ethtool(device, unsafe.Pointer(known)); err != nil {
		return fmt.Errorf("list offloads: %w", err)
	}
	bits := map[Offload]int{}
	for bit, name := range known.names[:known.count] {
		bits[Offload(unix.ByteSliceToString(name[:]))] = bit
	}
	change := &featureChange{cmd: unix.ETHTOOL_SFEATURES, blocks: (known.count + 31) / 32}
	for _, offload := range offloads {
		bit, ok := bits[offload]
		if !ok {
			return fmt.Errorf("offload %s: %w", offload, errors.ErrUnsupported)
		}
		change.block[bit/32].valid |= 1 << (bit % 32)
		if on {
			change.block[bit/32].requested |= 1 << (bit % 32)
		}
	}
	if err := ethtool(device, unsafe.Pointer(change)); err != nil {
		return fmt.Errorf("switch offloads: %w", err)
	}
	return nil
}

func ethtool(device string, command unsafe.Pointer) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request := struct { // struct ifreq
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [24]byte
	}{data: command}
	copy(request.name[:], device)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	if errno != 0 {
		return errno
	}
	return nil
}
