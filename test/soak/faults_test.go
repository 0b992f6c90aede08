package soak

import (
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// fault is something done to a site. Beginning it returns what mends it.
type fault struct {
	name  faultName
	begin func(*site, *rand.Rand) (cure func())
	// least is how long it is held, before the dice add to that.
	least time.Duration
}

type faultName string

// The judges look these up.
const (
	kills       faultName = "kills"
	restarts    faultName = "restarts"
	reloads     faultName = "reloads"
	fullDisks   faultName = "full disks"
	longOutages faultName = "long outages"
)

// faults returns the kinds that fit a run of the chosen length.
func faults() []fault {
	kinds := []fault{
		{name: kills, begin: ending((*labtest.Process).Kill)},
		{name: restarts, begin: ending((*labtest.Process).Stop)},
		{name: "stalls", begin: stall},
		{name: reloads, begin: reload},
		{name: "partitions", begin: partition},
		{name: "flushes", begin: flush},
		{name: "reorderings", begin: reorder},
		{name: fullDisks, begin: fillDisks},
		{name: "address changes", begin: changeAddress},
		{name: "late replies", begin: delayReplies},
	}
	if *duration >= longRun {
		kinds = append(kinds, fault{name: longOutages, begin: blackOut, least: 65 * time.Second})
	}
	return kinds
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

// blackOut darkens both directions once every flow is measured. The counts of the FPM flows must outlast it,
// and every flow must be unavailable while it lasts.
func blackOut(s *site, _ *rand.Rand) func() {
	s.awaitFigures(time.Now())
	s.Link.Set(lab.Faults{Dark: true}, impaired...)
	began := time.Now()
	return func() {
		s.awaitUnavailable(spell{began, time.Now()})
		s.mendLink()
		s.mended = append(s.mended, time.Now())
	}
}

func fillDisks(s *site, _ *rand.Rand) func() {
	for _, disk := range s.disks {
		labtest.Check(s.t, disk.Fill())
	}
	return func() {
		for _, disk := range s.disks {
			labtest.Check(s.t, disk.Free())
		}
	}
}

// changeAddress has A prefer its other address. The forward flow's application takes that at once.
func changeAddress(s *site, _ *rand.Rand) func() {
	s.sources[0], s.sources[1] = s.sources[1], s.sources[0]
	s.preferSource()
	return func() { s.awaitOK(forwardFPM, time.Now().Add(2*fmInterval)) }
}

// delayReplies holds every BR for longer than the Initiator waits, until it has told of such a round trip.
func delayReplies(s *site, _ *rand.Rand) func() {
	const held = 1500 * time.Millisecond
	s.awaitOK(forwardFPM, time.Now())
	began := time.Now()
	s.Link.Set(lab.Faults{Delay: held}, lab.BR)
	return func() {
		p := s.reporter(forwardFPM).current()
		p.WaitUntil("the timing of a late reply", func() bool {
			var gaveUp bool // if it never did, earlier stalls had made it patient
			for _, i := range recordsOf(forwardFPM, p) {
				if i.Time.Before(began) {
					continue
				}
				gaveUp = gaveUp || i.Status == report.NoReply
				if !gaveUp && i.RTT.Value >= held || slices.ContainsFunc(i.LateReplies, func(late report.LateReply) bool { return late.RTT.Value >= held }) {
					return true
				}
			}
			return false
		})
		s.mendLink()
	}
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
