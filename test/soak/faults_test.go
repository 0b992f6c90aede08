package soak

import (
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// fault is something done to a site. Beginning it returns what mends it.
type fault struct {
	name  string
	begin func(*site, *rand.Rand) (cure func())
}

var faults = []fault{
	{"kills", ending((*labtest.Process).Kill)},
	{"restarts", ending((*labtest.Process).Stop)},
	{"stalls", stall},
	{"reloads", reload},
	{"partitions", partition},
	{"flushes", flush},
	{"reorderings", reorder},
}

// impaired leaves out neighbour discovery, without which a host drops packets where the link cannot see it.
var impaired = []lab.Class{lab.Business, lab.FM, lab.BR, lab.Control, lab.IPFIX, lab.Channel}

func ending(end func(*labtest.Process)) func(*site, *rand.Rand) func() {
	return func(s *site, dice *rand.Rand) func() {
		victim := s.victims[dice.IntN(len(s.victims))]
		end(victim.current())
		return victim.start
	}
}

// stall stops any of the daemons for a while, as a busy machine would.
func stall(s *site, dice *rand.Rand) func() {
	p := s.daemons[roles[dice.IntN(len(roles))]].current()
	p.Signal(syscall.SIGSTOP)
	return func() { p.Signal(syscall.SIGCONT) }
}

// reload takes a flow of each method from one end, and gives them back.
func reload(s *site, dice *rand.Rand) func() {
	d := s.daemons[[]role{initiator, responder}[dice.IntN(2)]]
	d.reload(d.lasting)
	s.daemons[mcp].reload(s.daemons[mcp].lasting)
	return func() { d.reload(d.lasting + d.passing) }
}

// partition darkens one direction, or both.
func partition(s *site, dice *rand.Rand) func() {
	set := []func(lab.Faults, ...lab.Class){s.Link.Set, s.Link.Forward.Set, s.Link.Reverse.Set}[dice.IntN(3)]
	set(lab.Faults{Dark: true}, impaired...)
	return s.mendLink
}

func flush(s *site, _ *rand.Rand) func() {
	s.nft(s.A, "flush ruleset")
	s.nft(s.B, "flush ruleset")
	return func() {}
}

// reorder lets packets of every kind overtake each other, within the quarter period that marking allows.
func reorder(s *site, dice *rand.Rand) func() {
	s.Link.Set(lab.Faults{
		Delay: 60 * time.Millisecond, Jitter: 60 * time.Millisecond, DropShare: 0.05,
		ReorderEvery: 5, ReorderBy: 100 * time.Millisecond, Seed: dice.Uint64(),
	}, impaired...)
	return s.mendLink
}

// mendLink leaves some loss, so that there is always something to get wrong.
func (s *site) mendLink() {
	s.Link.Set(lab.Faults{})
	s.Link.Set(lab.Faults{DropEvery: 23}, lab.Business)
}
