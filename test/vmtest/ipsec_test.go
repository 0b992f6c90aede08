package vmtest

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// The flow and the FM packets have an association each, so that the link can tell them apart.
const (
	flowSPI = 0x100 + iota
	forwardSPI
	reverseSPI
)

const (
	espKey  = "sixteen byte key"
	espSalt = "salt"
)

// tunnel has A and B encrypt what a selector matches, and accept it only so.
func (r *rig) tunnel(commands map[*lab.Host][]string, from, to *lab.Host, spi int, selector string) {
	ends := fmt.Sprintf("src %v dst %v proto esp reqid %d mode tunnel", from.Addr(r.family), to.Addr(r.family), spi)
	state := fmt.Sprintf("xfrm state add src %v dst %v proto esp spi %d reqid %[3]d mode tunnel aead rfc4106(gcm(aes)) %#x 128",
		from.Addr(r.family), to.Addr(r.family), spi, espKey+espSalt)
	policy := func(direction string) string {
		return fmt.Sprintf("xfrm policy add %s dir %s tmpl %s", selector, direction, ends)
	}
	commands[from] = append(commands[from], state, policy("out"))
	commands[to] = append(commands[to], state, policy("in"), policy("fwd"))
}

// encrypt puts the flow and FPM into tunnels, across a link that drops some of
// the flow. It returns the flow's truth as it was before encryption.
func (r *rig) encrypt(proto string) (truth func() lab.Truth) {
	r.t.Helper()
	a, b := r.A.Addr(r.family), r.B.Addr(r.family)
	commands := map[*lab.Host][]string{}
	r.tunnel(commands, r.A, r.B, flowSPI, fmt.Sprintf("src %v dst %v proto %s dport %d", r.Source.Addr(r.family), r.app.Addr(), proto, appPort))
	r.tunnel(commands, r.A, r.B, forwardSPI, fmt.Sprintf("src %v dst %v proto udp dport %d", a, b, lab.FPMPort))
	r.tunnel(commands, r.B, r.A, reverseSPI, fmt.Sprintf("src %v dst %v proto udp sport %d", b, a, lab.FPMPort))
	for h, lines := range commands {
		r.batch(h, "ip", lines...)
	}
	r.Link.Forward.Classify(func(p *lab.Packet) lab.Class {
		if p.Proto == unix.IPPROTO_ESP && binary.BigEndian.Uint32(r.esp(p)) == flowSPI {
			return lab.Business
		}
		return lab.Other
	})
	r.Link.Forward.Set(lab.Faults{DropEvery: 50}, lab.Business)
	return r.watchPlaintext()
}

func (r *rig) esp(p *lab.Packet) []byte {
	const ethernetHeaderBytes = 14
	return p.Frame[ethernetHeaderBytes+ipHeaderBytes[r.family]:]
}

// watchPlaintext decrypts the flow on the link, by RFC 4106, and counts it.
func (r *rig) watchPlaintext() func() lab.Truth {
	block, err := aes.NewCipher([]byte(espKey))
	r.check(err)
	gcm, err := cipher.NewGCM(block)
	r.check(err)
	var mutex sync.Mutex
	var truth lab.Truth
	r.Link.Forward.Observe(func(p lab.Passage) {
		if p.Class != lab.Business {
			return
		}
		esp := r.esp(&p.Packet)
		header, iv, sealed := esp[:8], esp[8:16], esp[16:]
		plain, err := gcm.Open(nil, slices.Concat([]byte(espSalt), iv), sealed, header)
		if err != nil {
			r.t.Errorf("decrypt a packet: %v", err)
			return
		}
		count := r.innerCount(plain)
		mutex.Lock()
		defer mutex.Unlock()
		truth.Offered = truth.Offered.Plus(count)
		if p.Dropped() {
			truth.Dropped = truth.Dropped.Plus(count)
		} else {
			truth.Delivered = truth.Delivered.Plus(count)
		}
	})
	return func() lab.Truth {
		mutex.Lock()
		defer mutex.Unlock()
		if truth.Dropped.Packets == 0 {
			r.t.Fatalf("the link dropped no ESP: %+v", truth)
		}
		return truth
	}
}

// innerCount measures the packet ahead of ESP's trailer. PayloadBytes holds only for TCP.
func (r *rig) innerCount(plain []byte) lab.Count {
	const trailerBytes, dataOffset = 2, 12
	size := int64(len(plain) - trailerBytes - int(plain[len(plain)-trailerBytes]))
	ip := ipHeaderBytes[r.family]
	return lab.Count{Packets: 1, Bytes: size, PayloadBytes: size - ip - 4*int64(plain[ip+dataOffset]>>4)}
}

func udpIsCountedBeforeEncryption(r *rig) {
	truth := r.encrypt("udp")
	r.measure("udp")
	r.sendUDP()
	s := r.finish()
	labtest.WantPackets(r.t, s, r.udpTruth(truth().Dropped.Packets))
}

func TestIPsecBetweenHosts(t *testing.T) {
	forVariants(t, lab.Faulty, []variant{{"auto", lab.IPv6}}, udpIsCountedBeforeEncryption)
}

func TestIPsecBetweenGateways(t *testing.T) {
	forVariants(t, lab.Forwarded, []variant{{"auto", lab.IPv4}}, udpIsCountedBeforeEncryption)
}

// For TCP, auto would take eBPF, which sees only ESP leave.
func TestIPsecTCP(t *testing.T) {
	forVariants(t, lab.Faulty, []variant{{"auto", lab.IPv4}}, func(r *rig) {
		truth := r.encrypt("tcp")
		r.measure("tcp")
		r.sendTCP()
		s := r.finish()
		labtest.WantPayload(r.t, s, truth())
	})
}
