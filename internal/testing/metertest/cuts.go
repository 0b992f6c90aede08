package metertest

import (
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
)

// wantCut takes the totals at the latest FM and now, and what a meter that
// cuts at FMs should say of the boundary.
func (s Suite) wantCut(session *Session, atFM, now counters.Counts, boundary counters.Boundary) {
	session.rig.Helper()
	switch {
	case !s.CutsAtFM:
		session.WantCut(now, counters.BesideFM)
	case boundary == counters.AtFM:
		session.WantCut(atFM, boundary)
	default:
		session.WantCut(now, boundary)
	}
}

// exchanges checks n intervals that each have packets on both sides of the
// FM. It takes the totals so far and returns the new ones.
func (s Suite) exchanges(session *Session, total counters.Counts, n int) counters.Counts {
	r := session.rig
	r.Helper()
	for i := range n {
		atFM := sum(total, r.Send(3+i, 100))
		session.FM()
		total = sum(atFM, r.Send(2, 17))
		session.WantPeek(total)
		s.wantCut(session, atFM, total, counters.AtFM)
	}
	return total
}

func (s Suite) cutsFollowFMs(r *Rig) { s.exchanges(r.Open(r.Flow), counters.Counts{}, 5) }

func (s Suite) fmsOfOtherFamily(r *Rig) {
	r.fms = r.fmPipe(map[lab.Family]lab.Family{lab.IPv4: lab.IPv6, lab.IPv6: lab.IPv4}[r.Family])
	s.cutsFollowFMs(r)
}

// strayFMs has too few or too many FMs pass between two cuts.
func (s Suite) strayFMs(r *Rig) {
	session := r.Open(r.Flow)
	var total counters.Counts
	for _, fms := range []int{0, 2, 3, 4} {
		for range fms {
			total = sum(total, r.Send(2, 50))
			session.FM()
		}
		total = sum(total, r.Send(1, 60))
		s.wantCut(session, total, total, counters.MissedFM)
		// A reader that has fallen behind now cuts for the next FM, which packets followed too.
		s.wantCut(session, total, total, counters.MissedFM)
		total = s.exchanges(session, total, 2)
		session.FM()
		s.wantCut(session, total, total, counters.AtFM)
		// While nothing moves, any moment is the FM's.
		s.wantCut(session, total, total, counters.AtFM)
	}
}

func (s Suite) otherSessionsFMs(r *Rig) {
	session, other := r.Open(r.Flow), r.Open(r.Flow)
	atFM := r.Send(3, 100)
	session.FM()
	now := sum(atFM, r.Send(1, 100))
	other.FM()
	notFM := fmPacket(session.flowID)
	notFM[0]++
	r.fms.pass(notFM)
	stranger := &pipe{r, r.Listen(r.Path.A, r.Family, InitiatorPort+1), r.fms.to}
	stranger.pass(fmPacket(session.flowID))
	s.wantCut(session, atFM, now, counters.AtFM)
	s.wantCut(other, now, now, counters.AtFM)
}

// reopen checks that a closed point leaves nothing to its successor.
func (s Suite) reopen(r *Rig) {
	neighbour := r.Flow
	neighbour.DstPort++
	r.Open(neighbour)
	const flowID = 0x1234
	for range 3 {
		session := r.openAs(r.Flow, flowID)
		total := s.exchanges(session, counters.Counts{}, 2)
		session.FM()
		for side, got := range session.Cut() {
			if got.Counts != total || got.SizeClass > 7 {
				r.Fatalf("side %d: cut %+v, want %+v of small packets", side, got, total)
			}
		}
		r.Send(1, 1000)
		session.Close()
	}
}
