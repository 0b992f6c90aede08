package hosts

import "testing"

// A draw that fails here too is a fault of the lab's, since flowpm does not run.
func TestDrawnNetworksDeliver(t *testing.T) {
	t.Parallel()
	forDraws(t, func(t *testing.T, seed uint64) {
		r := newRig(t, draw(seed))
		r.carry(r.flow())
	})
}
