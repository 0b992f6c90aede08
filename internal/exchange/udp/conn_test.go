package udp

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"
)

func listenOn(t *testing.T, addr string) *Conn {
	t.Helper()
	conn, err := Listen(netip.MustParseAddrPort(addr), "")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestPacketsKeepTheirSourceDSCPAndTimes(t *testing.T) {
	sender, receiver := listenOn(t, "127.0.0.1:0"), listenOn(t, "127.0.0.3:0")
	from := netip.MustParseAddr("127.0.0.2")
	packets := make([]Outgoing, BatchSize+3)
	for i := range packets {
		packets[i] = Outgoing{Payload: append(make([]byte, 23), byte(i)), From: from, To: receiver.Addr(), DSCP: 46, Stamp: true}
	}
	before := time.Now()
	if err := sender.Send(packets); err != nil {
		t.Fatal(err)
	}
	for received := 0; received < len(packets); {
		datagrams, err := receiver.Receive()
		if err != nil {
			t.Fatal(err)
		}
		for _, d := range datagrams {
			received++
			if d.From.Addr() != from || d.To != receiver.Addr().Addr() || d.DSCP != 46 {
				t.Errorf("got %+v", d)
			}
			sent, ok := sender.SentAt(TagOf(d.Payload))
			if !ok || sent.Queued.Before(before) || sent.Left.Before(sent.Queued) || d.At.Before(sent.Left) {
				t.Errorf("sent after %s, went by %+v (%t), arrived at %s", before, sent, ok, d.At)
			}
			if _, again := sender.SentAt(TagOf(d.Payload)); again {
				t.Error("a timestamp was given twice")
			}
		}
	}
}

func TestOneFailedPacketDoesNotStopTheBatch(t *testing.T) {
	sender, receiver := listenOn(t, "127.0.0.1:0"), listenOn(t, "127.0.0.1:0")
	noPort := netip.AddrPortFrom(receiver.Addr().Addr(), 0)
	err := sender.Send([]Outgoing{{Payload: []byte("a"), To: noPort}, {Payload: []byte("b"), To: receiver.Addr()}})
	if !errors.Is(err, syscall.EINVAL) {
		t.Errorf("got %v", err)
	}
	if got, err := receiver.Receive(); err != nil || string(got[0].Payload) != "b" {
		t.Errorf("got %+v, %v", got, err)
	}
	receiver.Close()
	if _, err := receiver.Receive(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
}

func FuzzParseControl(f *testing.F) {
	f.Add(appendControl(nil, &Outgoing{To: netip.MustParseAddrPort("127.0.0.1:1"), DSCP: 46, Stamp: true}, true))
	f.Fuzz(func(t *testing.T, oob []byte) {
		var d Datagram
		stampsQueueing(oob)
		parseControl(oob, &d)
		if d.DSCP > 63 {
			t.Errorf("DSCP %d", d.DSCP)
		}
	})
}
