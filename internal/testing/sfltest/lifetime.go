package sfltest

import (
	"bytes"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark/sfl"
)

func closing(r *Rig) {
	for range 2 {
		in, out := r.OpenIngress(Red), r.OpenEgress()
		r.Swapped(Labelled(Transport, Original), Red)
		r.Want(Red, Usual(1), in, out)
		for _, c := range []sfl.Counter{in, out} {
			labtest.Check(r, c.Close())
			if _, err := c.Read(Red); err == nil {
				r.Error("a closed point was read")
			}
		}
		r.Untouched(Labelled(Transport, Original))
		r.Untouched(Labelled(Transport, Red))
		r.Untouched(lossQuery(Transport, Red, gal))
	}
}

// A data plane may wait for a Read before it follows.
func remade(r *Rig) {
	in, out := r.OpenIngress(Red), r.OpenEgress()
	p := Labelled(Transport, Original)
	r.Swapped(p, Red)
	read := func() [2]sfl.Reading { return [2]sfl.Reading{r.Read(in, Red), r.Read(out, Red)} }
	for _, meanwhile := range []func(){func() {}, func() { read() }} {
		before := read()
		labtest.Check(r, r.cable.Remake(meanwhile))
		r.openSockets()
		labtest.Eventually(r, "both ends to follow the interface and admit a gap", func() bool {
			now := read()
			r.send(p)
			onWire, delivered := r.receive(r.wire), r.receive(r.stack)
			return bytes.Equal(onWire, r.frame(p.Under(Transport, Red))) && bytes.Equal(delivered, r.frame(p)) &&
				now[0].Gaps > before[0].Gaps && now[1].Gaps > before[1].Gaps
		})
		followed := read()
		r.Swapped(p, Red)
		for end, now := range read() {
			was := followed[end].Classes[0]
			if was.Packets <= before[end].Classes[0].Packets || now.Classes[0] != (sfl.Count{Packets: was.Packets + 1, Octets: was.Octets + 100}) {
				r.Errorf("end %d: the totals went %v, %v, %v", end, before[end].Classes[0], was, now.Classes[0])
			}
		}
	}
	labtest.Eventually(r, "the gaps to end", func() bool { return read() == read() }) //nolint:staticcheck // two readings
}
