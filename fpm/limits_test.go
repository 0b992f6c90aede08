package fpm

import (
	"net/netip"
	"testing"
)

func TestLimitOfReorderedFMs(t *testing.T) {
	const latest = 1000
	var w window
	w.admit(latest)
	if oldest, older := w.admit(latest-63), w.admit(latest-64); oldest != overtaken || older != tooOld {
		t.Errorf("the 64th latest FM is placed as %d, and the one before it as %d", oldest, older)
	}
}

func TestLimitOfMeasurements(t *testing.T) {
	family := netip.IPv4Unspecified()
	i := Initiator{sockets: map[netip.Addr]socket{family: &pipeSocket{}}, drivers: map[uint16]*driver{}}
	d := new(driver)
	for n := range 65535 {
		if err := i.register(d, family); err != nil {
			t.Fatalf("measurement %d: %v", n+1, err)
		}
	}
	if err := i.register(d, family); err == nil {
		t.Fatalf("one too many got FlowId %d", d.engine.flowID)
	}
	i.unregister(7)
	if err := i.register(d, family); d.engine.flowID != 7 || err != nil {
		t.Errorf("with only FlowId 7 free, got %d, %v", d.engine.flowID, err)
	}
}
