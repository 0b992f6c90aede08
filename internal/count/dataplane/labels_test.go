package dataplane

import (
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/mark/sfl"
)

type fakeLabels struct {
	sfl.Ingress
	plane string
}

func (p *fakePlane) OpenIngress(sfl.IngressPoint) (sfl.Ingress, error) {
	return fakeLabels{plane: p.name}, p.markRefusal
}

func (p *fakePlane) OpenEgress(sfl.EgressPoint) (sfl.Counter, error) {
	return fakeLabels{plane: p.name}, p.markRefusal
}

func TestChoiceForLabels(t *testing.T) {
	for name, c := range map[string]struct {
		mode          Mode
		timed         bool
		bpf           fakePlane
		plane, logged string
		err           error
	}{
		"loss":           {plane: "nft"},
		"timing":         {timed: true, plane: "bpf", logged: "using eBPF for delay_labels"},
		"no eBPF":        {timed: true, bpf: fakePlane{refusal: os.ErrPermission}, err: errors.ErrUnsupported, logged: "permission denied"},
		"refused labels": {timed: true, bpf: fakePlane{markRefusal: os.ErrPermission}, err: errors.ErrUnsupported, logged: "are missing"},
		"no interface":   {timed: true, bpf: fakePlane{markRefusal: os.ErrNotExist}, err: os.ErrNotExist},
		"forced nft":     {mode: NFT, timed: true, err: errors.ErrUnsupported, logged: "set dataplane to auto or bpf"},
		"forced bpf":     {mode: BPF, plane: "bpf"},
		"forced, denied": {mode: BPF, bpf: fakePlane{refusal: os.ErrPermission}, err: os.ErrPermission},
	} {
		c.bpf.name = "bpf"
		log, point := new(strings.Builder), sfl.Point{Timed: c.timed}
		chooser := New(c.mode, Host{OpenNFT: (&fakePlane{name: "nft"}).open, OpenBPF: c.bpf.open}, slog.New(slog.NewTextHandler(log, nil)))
		expect := func(got sfl.Counter, err error) {
			if !errors.Is(err, c.err) || err == nil && got.(fakeLabels).plane != c.plane {
				t.Errorf("%s: got %v, %v", name, got, err)
			}
		}
		expect(chooser.OpenIngress(sfl.IngressPoint{Point: point}))
		expect(chooser.OpenEgress(sfl.EgressPoint{Point: point}))
		if strings.Count(log.String(), "\n") != min(len(c.logged), 1) || !strings.Contains(log.String(), c.logged) {
			t.Errorf("%s: logged %q; want %q once", name, log, c.logged)
		}
	}
}
