// Package timing is the arithmetic of delay that all methods share: one-way delay with
// the bound on its error, delay variation, and the noticing of a clock's step.
//
// A raw delay is an arrival by one host's system clock, less the departure by
// another's. It includes the offset between the clocks, which variation cancels and
// one-way delay must correct for.
//
// The package does no I/O and reads no clock. The words for a missing figure are each
// method's own.
package timing

// Policy holds every rule in which the methods' delays differ.
type Policy struct {
	// publishesImpossible: where the operator vouches for a clock, a delay that cannot be is
	// still given, with a bound that is wide enough to hold the truth.
	publishesImpossible bool
	// boundsTrusted: where a clock has no bound of its own, the Longest delay gives one.
	// Otherwise there is none.
	boundsTrusted bool
	// tightensClaim: the Longest delay gives the bound for synchronised clocks too, if
	// that is less than they claim.
	tightensClaim bool
	// strictLongest: the clocks' errors do not excuse a delay above the Longest.
	strictLongest bool
	// forgetsAtStep: the sample after a step begins a Series anew. Otherwise its counts
	// of steps are still compared with those of the sample that was dropped.
	forgetsAtStep bool
}

// The policies.
var (
	// FPM has the round trip as its Longest delay.
	FPM = Policy{publishesImpossible: true, boundsTrusted: true, tightensClaim: true}
	// SFLQuery is for one delay query, whose Longest delay is the wait for its answer.
	SFLQuery = Policy{boundsTrusted: true, forgetsAtStep: true}
	// SFLBatch has only the period as its Longest delay, which is too wide to be a bound.
	SFLBatch = Policy{}
	// Marking has the period too. A packet that took longer is in another block.
	Marking = Policy{strictLongest: true}
)
