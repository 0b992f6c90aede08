// Package setting holds the values that package config reads and a stage of the product
// uses. It imports nothing of ours, so that reading a file needs none of those stages.
package setting

import (
	"fmt"
	"net"
	"strconv"
	"time"
)

// MaxLiveFlows is how many flows the metrics and the API can show, each direction apart.
const MaxLiveFlows = 1 << 18

// Dataplane says which data planes may be used.
type Dataplane string

// AutoDataplane is nftables, and eBPF for what nftables cannot measure.
const (
	AutoDataplane Dataplane = "auto"
	NFT           Dataplane = "nft"
	BPF           Dataplane = "bpf"
)

// NeedsBPF takes a marked flow's loss_bit and delay, as they are written. It returns the
// key and value of the one that nftables cannot serve, if there is one.
func NeedsBPF(lossBit, delay string) (key, value string) {
	switch {
	case lossBit == "ipv6-option":
		return "loss_bit", lossBit
	case delay == "average":
		return "delay", delay
	}
	return "", ""
}

// Retention is how long intervals are kept, and their roll-ups by the minute and
// the hour. None is shorter than the one before. Alarms last as long as Hours.
type Retention struct{ Intervals, Minutes, Hours time.Duration }

const day = 24 * time.Hour

// DefaultRetention keeps last night in full, and a year for reports.
var DefaultRetention = Retention{Intervals: day, Minutes: 14 * day, Hours: 400 * day}

// ParseHTTPAddr turns PORT, which means loopback, or :PORT, which means every
// address, or HOST:PORT into an address to listen on.
func ParseHTTPAddr(addr string) (string, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		host, port = "127.0.0.1", addr
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("%q is not an HTTP address: use a port for loopback, :PORT for every address, or ADDRESS:PORT", addr)
	}
	host, err = ASCIIHost(host)
	if err != nil {
		return "", err
	}
	return net.JoinHostPort(host, port), nil
}
