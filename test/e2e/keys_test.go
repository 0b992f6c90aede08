package e2e

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const sharedSecret = "c2d1f0a7b85e4c39a6d07e1b"

func (r *rig) saveKeys(lines string) string {
	r.t.Helper()
	path := filepath.Join(r.t.TempDir(), "keys")
	r.check(os.WriteFile(path, []byte(lines), 0o600))
	return path
}

// toResponder returns a way to send the Responder datagrams from any port of A.
func (r *rig) toResponder() func(fromPort uint16, payload []byte) {
	var conn *net.IPConn
	r.check(r.A.Do(func() (err error) {
		conn, err = net.DialIP("ip4:udp", nil, &net.IPAddr{IP: r.B.Addr(lab.IPv4).AsSlice()})
		return err
	}))
	r.t.Cleanup(func() { conn.Close() })
	return func(fromPort uint16, payload []byte) {
		var datagram []byte
		for _, field := range []uint16{fromPort, lab.FPMPort, uint16(8 + len(payload)), 0} {
			datagram = binary.BigEndian.AppendUint16(datagram, field)
		}
		_, _ = conn.Write(append(datagram, payload...)) // ICMP errors come back here
	}
}

func TestAWrongKeyIsNamed(t *testing.T) {
	r := bareRig(t, lab.Direct, lab.IPv4)
	r.responder = labtest.Responder(t, r.B, "--key-file", r.saveKeys("k1 "+sharedSecret))
	for _, flags := range []string{"", "--json", "--json --timeout 2s --key-file " + r.saveKeys("k1 another-"+sharedSecret)} {
		run := r.launch("--dport 9000 " + flags)
		if status := run.Wait(); status != 1 || run.Stdout() != "" || strings.Contains(run.Stderr()+r.responder.Stderr(), sharedSecret) {
			t.Errorf("%q: status %d, output %q", flags, status, run.Stdout())
		}
		labtest.WantText(t, run.Stderr(), "the keys do not match", "--key-file")
	}
}

func TestReplayedAndForgedPacketsChangeNoTotal(t *testing.T) {
	r := bareRig(t, lab.Faulty, lab.IPv4)
	keys := r.saveKeys("k1 " + sharedSecret)
	r.responder = labtest.Responder(t, r.B, "--key-file", keys)
	var mu sync.Mutex
	var captured [][]byte
	var port uint16
	r.Link.Forward.Observe(func(p lab.Passage) {
		mu.Lock()
		defer mu.Unlock()
		if (p.Class == lab.FM || p.Class == lab.Control) && len(captured) < 6 {
			captured, port = append(captured, slices.Clone(p.Payload)), p.Src.Port()
		}
	})
	send := r.toResponder()
	replay := func() {
		mu.Lock()
		packets := slices.Clone(captured)
		mu.Unlock()
		for _, p := range packets {
			forged := slices.Clone(p)
			forged[5] ^= 1
			for _, payload := range [][]byte{p, forged, p[:len(p)-36], p[:24]} {
				send(port, payload)
			}
		}
	}

	r.Link.Forward.Set(oneInHundred, lab.Business)
	run := r.measure("--dport 9000 --key-file " + keys)
	run.WaitIntervals(5)
	for range 3 {
		replay()
		r.sendForward(1000)
	}
	labtest.WantPackets(t, stop(run), r.forwardTruth())

	replay()
	r.launch("-n 1 --dport 9001 --key-file " + keys).WaitSuccess() // it queues behind the replays
	r.responder.Stop()
	labtest.WantText(t, r.responder.Stderr(), "sessions=2 ")
}

func residentMB(t *testing.T, p *labtest.Process) (megabytes int) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	labtest.Check(t, err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &megabytes)
	labtest.Check(t, err)
	return megabytes >> 10
}

// Half the packets are junk, and half are valid ACTs, each for a new session.
func TestTheResponderOutlastsAFlood(t *testing.T) {
	t.Parallel()
	for _, keyed := range []bool{false, true} {
		t.Run(fmt.Sprint("keyed=", keyed), func(t *testing.T) {
			r := bareRig(t, lab.Direct, lab.IPv4)
			var flags string
			if keyed {
				flags = "--key-file " + r.saveKeys("k1 "+sharedSecret)
			}
			r.responder = labtest.Responder(t, r.B, strings.Fields(flags)...)
			run, send := r.measure("--dport 9000 "+flags), r.toResponder()
			random := rand.NewChaCha8([32]byte{})
			for round := range 100 {
				for i := round * 500; i < (round+1)*500; i++ {
					junk := make([]byte, i%200)
					_, _ = random.Read(junk) // never fails
					act := draftACT(r.A.Addr(lab.IPv4), r.B.Addr(lab.IPv4), binary.BigEndian.AppendUint16(nil, uint16(i)))
					binary.BigEndian.PutUint16(act[14:], uint16(10000+i)) // dPort
					send(2000, junk)
					send(2000, act)
				}
				r.send(r.A, r.B, lab.UDPFlow{Packets: 20})
				time.Sleep(10 * time.Millisecond)
			}
			awaitNext(run, report.Idle)
			summary := stop(run)
			labtest.WantPackets(t, summary, r.lossless(2000, 100))
			wantStatus(t, summary, report.OK)
			// These are bounds that the caps set, far above what is needed.
			if mb, lines := residentMB(t, r.responder), strings.Count(r.responder.Stderr(), "\n"); mb > 200 || lines > 50 {
				t.Errorf("the Responder took %d MB, and logged %d lines", mb, lines)
			} else {
				t.Logf("the Responder's peak memory was %d MB", mb)
			}
		})
	}
}
