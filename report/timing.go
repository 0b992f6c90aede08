package report

import "time"

// maxLogged is how many samples a timing keeps exactly. A sketch takes over 20 bytes
// for each distinct value, and so is the smaller only for a run far longer than this.
const maxLogged = 1024

// timing collects the timing of a run: in a log while the run is short, and in sketches
// after that. A log's quantiles are rounded as a sketch's are, so the form that the
// samples are in makes no difference to a Summary. The zero value is empty.
type timing struct {
	log sampleLog
	// sketches is nil until the log is full.
	sketches *sketches
	dropped  bool
}

// sample is the timing of one interval.
type sample struct {
	// newEpoch says that raw does not compare with earlier raw delays.
	newEpoch                         bool
	raw, delay, ipdv, rtt, sendQueue Optional[time.Duration]
}

func (t *timing) add(iv *Interval) {
	s := sample{
		// A peer that restarted may have stepped its clock unseen.
		newEpoch: iv.ClockStepped || iv.Status == Restarted,
		raw:      iv.RawDelay, delay: iv.Delay, ipdv: iv.IPDV, rtt: iv.RTT, sendQueue: iv.SendQueue,
	}
	switch {
	case t.dropped || s == sample{}:
	case t.sketches != nil:
		t.sketches.add(s)
	default:
		t.log.add(s)
		if t.log.samples == maxLogged {
			t.sketches, t.log = sketch(&t.log), sampleLog{}
		}
	}
}

// describe gives s its distributions.
func (t *timing) describe(s *Summary) {
	k := t.sketches
	if k == nil {
		describeLog(&t.log, s)
		return
	}
	s.Delay, s.IPDV, s.AbsIPDV = k.delay.distribution(), k.ipdv.distribution(), k.absIPDV.distribution()
	s.PDV, s.RTT, s.SendQueue = k.pdv.distribution(), k.rtt.distribution(), k.sendQueue.distribution()
}

// describeLog builds no sketch, as a daemon that stops may describe thousands of logs.
func describeLog(log *sampleLog, s *Summary) {
	var delay, ipdv, absIPDV, rtt, sendQueue, pdv times
	for _, list := range []*times{&delay, &ipdv, &absIPDV, &rtt, &sendQueue, &pdv} {
		*list = make(times, 0, log.samples)
	}
	epoch := 0 // where in pdv the raw delays begin
	for next := range log.all() {
		if next.newEpoch {
			pdv[epoch:].subtractLeast()
			epoch = len(pdv)
		}
		pdv.addKnown(next.raw)
		delay.addKnown(next.delay)
		ipdv.addKnown(next.ipdv)
		absIPDV.addKnown(Optional[time.Duration]{Value: next.ipdv.Value.Abs(), Known: next.ipdv.Known})
		rtt.addKnown(next.rtt)
		sendQueue.addKnown(next.sendQueue)
	}
	pdv[epoch:].subtractLeast()
	s.Delay, s.IPDV, s.AbsIPDV = delay.distribution(), ipdv.distribution(), absIPDV.distribution()
	s.PDV, s.RTT, s.SendQueue = pdv.distribution(), rtt.distribution(), sendQueue.distribution()
}

// sketches holds a run of any length in bounded memory.
type sketches struct {
	delay, ipdv, absIPDV, rtt, sendQueue series
	pdv                                  variation
}

func sketch(log *sampleLog) *sketches {
	k := new(sketches)
	for s := range log.all() {
		k.add(s)
	}
	return k
}

func (k *sketches) add(s sample) {
	if s.newEpoch {
		k.pdv.endEpoch()
	}
	if s.raw.Known {
		k.pdv.add(s.raw.Value)
	}
	if s.ipdv.Known {
		k.ipdv.add(s.ipdv.Value)
		k.absIPDV.add(s.ipdv.Value.Abs())
	}
	k.delay.addKnown(s.delay)
	k.rtt.addKnown(s.rtt)
	k.sendQueue.addKnown(s.sendQueue)
}
