package sfltest

import (
	"bytes"
	"slices"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark/sfl"
)

func batches(r *Rig) {
	in, out := r.OpenIngress(Original), r.OpenEgress()
	r.Untouched(Labelled(Transport, Original))
	want := map[sfl.Label]Classes{}
	for batch, synonym := range []sfl.Label{Red, Blue, Green, Amber, Red} {
		labtest.Check(r, in.Use(synonym))
		counts := want[synonym]
		for i := range 10 + batch {
			p := Packet{Stack: []sfl.Label{Transport, Original}, Class: uint8(i % 8), Payload: inner(47 + 99*i)}
			r.Swapped(p, synonym)
			counts[p.Class].Packets++
			counts[p.Class].Octets += uint64(len(p.Payload))
		}
		want[synonym] = counts
	}
	labtest.Check(r, in.Use(Original))
	r.Untouched(Labelled(Transport, Original))
	for synonym, counts := range want {
		r.Want(synonym, counts, in, out)
	}
	if _, err := out.Read(stranger); err == nil || in.Use(stranger) == nil {
		r.Error("a label that is no synonym was accepted")
	}
}

func padding(r *Rig) {
	r.Ingress.LSP = nil
	in, out := r.OpenIngress(Red), r.OpenEgress()
	var want Classes
	for _, size := range []int{20, 28, 40, 41, 42, 43, 46, 47} {
		for _, padded := range []bool{false, true} {
			r.Swapped(Packet{Stack: []sfl.Label{Original}, Class: 5, Payload: inner(size), Padded: padded}, Red)
			want[5].Packets++
			want[5].Octets += uint64(size)
		}
	}
	// A pseudowire's frame may begin like a short IPv4 packet, but is too long to be padded.
	r.Swapped(Packet{Stack: []sfl.Label{Original}, Payload: append(inner(20), make([]byte, 80)...)}, Red)
	want[0] = Usual(1)[0]
	r.Want(Red, want, in, out)
}

func twoPoints(r *Rig) {
	r.Ingress.Synonyms, r.Egress.Synonyms = []sfl.Label{Red, Blue}, []sfl.Label{Red, Blue}
	in1, out1 := r.OpenIngress(Red), r.OpenEgress()
	r.Ingress.Synonyms, r.Egress.Synonyms = []sfl.Label{Green, Amber}, []sfl.Label{Green, Amber}
	r.Ingress.LSP = []sfl.Label{stranger}
	in2, out2 := r.OpenIngress(Green), r.OpenEgress()
	r.Swapped(Labelled(Transport, Original), Red)
	r.Swapped(Labelled(stranger, Original), Green)
	r.Want(Red, Usual(1), in1, out1)
	labtest.Check(r, in1.Close())
	labtest.Check(r, out1.Close())
	r.Swapped(Labelled(stranger, Original), Green)
	r.Want(Green, Usual(2), in2, out2)
}

// stackOf puts labels below so many others.
func stackOf(depth int, labels ...sfl.Label) (stack []sfl.Label) {
	for i := range depth {
		stack = append(stack, Transport+sfl.Label(i))
	}
	return append(stack, labels...)
}

func ingressSwaps(r *Rig) {
	for depth := range sfl.MaxDepth + 1 {
		r.Ingress.LSP = stackOf(depth)
		in := r.OpenIngress(Blue)
		for _, below := range [][]sfl.Label{nil, {Original}} {
			p := Labelled(append(stackOf(depth, Original), below...)...)
			swapped := p.Under(append(stackOf(depth, Blue), below...)...)
			r.Pass(p, swapped, swapped)
		}
		r.Want(Blue, Classes{{Packets: 1, Octets: 100}, {Packets: 1, Octets: 104}}, in)
		labtest.Check(r, in.Close())
	}
}

// disguised has a payload that looks like more of the stack.
func disguised(stack []sfl.Label, payload ...sfl.Label) Packet {
	return Packet{Stack: stack, Payload: Labelled(payload...).mpls()}
}

func ingressSelects(r *Rig) {
	in := r.OpenIngress(Red)
	for _, stack := range [][]sfl.Label{
		{Original}, {stranger, Original}, {Transport, stranger}, {Transport, Red},
		{stranger, Transport, Original}, {Transport, stranger, Original}, {Transport, Original, gal}, {Transport, Red, gal},
	} {
		r.Untouched(Labelled(stack...))
	}
	r.Untouched(disguised([]sfl.Label{Transport}, Original))
	r.Untouched(Packet{Stack: []sfl.Label{Transport}})
	r.Want(Red, Classes{}, in)
}

func egressDepths(r *Rig) {
	out := r.OpenEgress()
	for depth := range sfl.MaxDepth + 1 {
		for _, below := range [][]sfl.Label{nil, {stranger}} {
			p := Labelled(append(stackOf(depth, Blue), below...)...)
			r.Pass(p, p, p.Under(append(stackOf(depth, Original), below...)...))
		}
	}
	r.Want(Blue, Classes{{Packets: 5, Octets: 500}, {Packets: 5, Octets: 520}}, out)
}

func egressSelects(r *Rig) {
	out := r.OpenEgress()
	r.Untouched(Labelled(Transport, Original))
	r.Untouched(Labelled(stackOf(sfl.MaxDepth+1, Red)...))
	for depth := 1; depth <= sfl.MaxDepth; depth++ {
		r.Untouched(disguised(stackOf(depth), Red))
		r.Untouched(disguised(stackOf(depth), Red, gal))
		r.Untouched(disguised(stackOf(1), stackOf(depth-1, Red)...))
		r.Untouched(Packet{Stack: stackOf(depth)})
	}
	r.Want(Red, Classes{}, out)
}

// An entropy label is a hash, which may happen to equal a synonym.
func entropyLabel(r *Rig) {
	out := r.OpenEgress()
	r.Untouched(Labelled(Transport, entropyFollows, Red, Original))
	p := Labelled(Transport, entropyFollows, Red, Blue)
	r.Pass(p, p, p.Under(Transport, entropyFollows, Red, Original))
	r.Want(Red, Classes{}, out)
	r.Want(Blue, Usual(1), out)
}

// lossQuery has the associated channel header of direct loss measurement (RFC 6374).
func lossQuery(stack ...sfl.Label) Packet {
	return Packet{Stack: stack, Payload: append([]byte{0x10, 0, 0, 0x0a}, make([]byte, 52)...)}
}

func queries(r *Rig) {
	in, out := r.OpenIngress(Red), r.OpenEgress()
	for depth := range sfl.MaxDepth + 1 {
		query := lossQuery(stackOf(depth, Red, gal)...)
		r.send(query)
		r.expect("on the wire", r.wire, query)
		// Had ours been let through, it would come ahead of these.
		otherChannel := lossQuery(query.Stack...)
		otherChannel.Payload[3] = 0x07 // BFD (RFC 5885)
		r.Untouched(otherChannel)
		r.Untouched(lossQuery(stackOf(depth, Original, gal)...))
		r.Untouched(lossQuery(stackOf(depth, stranger, gal)...))
	}
	r.Want(Red, Classes{}, in, out)
	r.Swapped(disguised([]sfl.Label{Transport, Original}, gal), Red)
	r.Want(Red, Classes{{Packets: 1, Octets: 104}}, in, out)
}

// Each packet is counted under the synonym that it bears, whenever the change comes.
func useUnderLoad(r *Rig) {
	in := r.OpenIngress(Red)
	r.changeUnderLoad(in, func(i int) error { return in.Use([]sfl.Label{Blue, Red}[i%2]) })
}

// changeUnderLoad wants every packet to be Blue or Red, and counted as such, while change runs ten times.
func (r *Rig) changeUnderLoad(in sfl.Ingress, change func(i int) error) {
	out, synonyms := r.OpenEgress(), []sfl.Label{Blue, Red}
	done := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 10 && err == nil; i++ {
			err = change(i)
		}
		done <- err
	}()
	p := Labelled(Transport, Original)
	var seen [2]uint64
	for len(done) == 0 {
		r.send(p)
		frame := r.receive(r.wire)
		i := slices.IndexFunc(synonyms, func(s sfl.Label) bool { return bytes.Equal(frame, r.frame(p.Under(Transport, s))) })
		if i < 0 {
			r.Errorf("no synonym in %x", frame)
			break
		}
		seen[i]++
		r.expect("past the egress", r.stack, p)
	}
	labtest.Check(r, <-done)
	for i, synonym := range synonyms {
		r.Want(synonym, Usual(seen[i]), in, out)
	}
}
