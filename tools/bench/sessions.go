package main

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

const (
	manySessions = 10000
	// steadyWindow is how long processor time is taken over.
	steadyWindow = 3 * time.Second

	irttCost = "irtt: server's µs an exchange"
	irttRate = "irtt: exchanges a second"

	// These follow the name of a data plane.
	sessionsMissed  = ": exchanges missed"
	sessionsWrong   = ": wrong or missing totals"
	sessionsRate    = ": exchanges a second"
	sessionsCost    = ": Responder's µs an exchange"
	responderCores  = ": Responder's cores"
	responderMemory = ": Responder's peak MB"
	initiatorCores  = ": Initiator's cores"
	initiatorMemory = ": Initiator's peak MB"
	activatingMany  = ": s to activate all"
	activatingFew   = ": s to activate 1,000"
)

var sessionsBenchmark = func() benchmark {
	b := benchmark{
		name: "sessions", about: "10,000 flows at 1 s between two daemons, and irtt's server at that rate",
		trials: []trial{loadIRTT}, figures: []figure{{name: irttRate}, {name: irttCost}},
	}
	add := func(plane string, overIRTT float64) {
		b.trials = append(b.trials, loadBothEnds(plane, plane, manySessions), activateFew(plane))
		b.figures = append(b.figures,
			figure{name: plane + sessionsRate},
			figure{name: plane + sessionsMissed, derive: worstOf(plane + sessionsMissed), target: atMost(0)},
			figure{name: plane + sessionsWrong, derive: worstOf(plane + sessionsWrong), target: atMost(0)},
			figure{name: plane + responderCores, target: atMost(0.5)},
			figure{name: plane + responderMemory, target: atMost(100)},
			figure{name: plane + sessionsCost},
			figure{name: plane + ": that over irtt's", derive: ratio(plane+sessionsCost, irttCost), target: atMost(overIRTT)},
			figure{name: plane + initiatorCores},
			figure{name: plane + ": that over the Responder's", derive: ratio(plane+initiatorCores, plane+responderCores), target: atMost(1.5)},
			figure{name: plane + initiatorMemory, target: atMost(100)},
			figure{name: plane + activatingMany, target: atMost(5)},
			figure{name: plane + activatingFew},
			figure{name: plane + ": 10,000 over 1,000", derive: ratio(plane+activatingMany, plane+activatingFew), target: atMost(12)})
	}
	add("nft", 1.5)
	add("bpf", 0.7)
	return b
}()

var crowdBenchmark = func() benchmark {
	const many, crowd = "10,000", "50,000"
	b := benchmark{
		name: "crowd", about: "50,000 flows at 1 s on eBPF, against 10,000",
		trials: []trial{loadBothEnds(many, "bpf", manySessions), loadBothEnds(crowd, "bpf", 5*manySessions)},
	}
	// The costs below mean little unless the machine keeps up.
	b.figures = append(b.figures, figure{name: crowd + sessionsRate, target: atLeast(0.99 * 5 * manySessions)})
	for _, fault := range []string{crowd + sessionsMissed, crowd + sessionsWrong} {
		b.figures = append(b.figures, figure{name: fault, derive: worstOf(fault), target: atMost(0)})
	}
	for _, cost := range []string{initiatorCores, initiatorMemory, responderCores, responderMemory, activatingMany} {
		b.figures = append(b.figures, figure{name: crowd + cost},
			figure{name: "that over " + many + "'s", derive: ratio(crowd+cost, many+cost), target: atMost(6)})
	}
	return b
}()

// worstOf is for faults, which a median would hide.
func worstOf(name string) func(samples) float64 {
	return func(s samples) float64 { return slices.Max(s[name]) }
}

// loadBothEnds records its figures under a label.
func loadBothEnds(label, plane string, flows int) trial {
	return func(ctx context.Context, got samples) error {
		return fleet{plane: plane, flows: flows, interval: time.Second}.run(ctx, func(f *fleet) error {
			if err := f.send(); err != nil {
				return err
			}
			from := time.Now()
			responder, initiator := f.responder.stopwatch(), f.initiator.stopwatch()
			time.Sleep(steadyWindow)
			responderTime, initiatorTime, to := responder(), initiator(), time.Now()
			got.record(label+responderCores, float64(responderTime)/float64(to.Sub(from)))
			got.record(label+initiatorCores, float64(initiatorTime)/float64(to.Sub(from)))
			got.record(label+responderMemory, f.responder.memoryMB("VmHWM"))
			got.record(label+initiatorMemory, f.initiator.memoryMB("VmHWM"))
			intervals, summaries, err := f.stop()
			if err != nil {
				return err
			}
			exchanges := countRecords(intervals, func(r fleetRecord) bool { return r.Time.After(from) && r.Time.Before(to) })
			got.record(label+sessionsRate, exchanges/to.Sub(from).Seconds())
			got.record(label+sessionsCost, microseconds(responderTime)/exchanges)
			got.record(label+sessionsMissed, missedExchanges(intervals))
			got.record(label+sessionsWrong, float64(flows)-countRecords(summaries, exactTotal))
			got.record(label+activatingMany, f.activation(intervals).Seconds())
			return nil
		})
	}
}

func countRecords(records []fleetRecord, chosen func(fleetRecord) bool) (n float64) {
	for _, r := range records {
		if chosen(r) {
			n++
		}
	}
	return n
}

// missedExchanges counts those that gave no counts, and those that the Initiator
// was too slow to start.
func missedExchanges(intervals []fleetRecord) (missed float64) {
	counted := map[int][]time.Duration{}
	for _, r := range intervals {
		if r.Status != report.OK && r.Status != report.Idle {
			missed++
		}
		counted[r.Flow] = append(counted[r.Flow], r.Duration)
	}
	for _, durations := range counted {
		var behind time.Duration
		for _, d := range durations[:len(durations)-1] { // the last ends at the stop
			behind += d - time.Second
		}
		missed += float64(max(behind/time.Second, 0))
	}
	return missed
}

func exactTotal(r fleetRecord) bool { return r.Sent == fleetPackets(r.Flow) && r.Received == r.Sent }

func activateFew(plane string) trial {
	return func(ctx context.Context, got samples) error {
		return fleet{plane: plane, flows: manySessions / 10, interval: time.Second}.run(ctx, func(f *fleet) error {
			intervals, _, err := f.stop()
			got.record(plane+activatingFew, f.activation(intervals).Seconds())
			return err
		})
	}
}

// activation is the time from the daemon's launch until the last flow's first counted interval began.
func (f *fleet) activation(intervals []fleetRecord) (longest time.Duration) {
	counting := map[int]bool{}
	for _, r := range intervals {
		if r.Duration > 0 && !counting[r.Flow] {
			counting[r.Flow] = true
			longest = max(longest, r.Time.Add(-r.Duration).Sub(f.launched))
		}
	}
	return longest
}

// loadIRTT uses several clients, as one cannot keep an interval under a millisecond.
func loadIRTT(ctx context.Context, got samples) error {
	return withServer(ctx, lab.Direct, irttServer, func(path *lab.Path, irtt *process) error {
		used := irtt.stopwatch()
		var clients []*process
		for range manySessions / 1000 {
			p, err := startIRTT(ctx, path, "1ms", steadyWindow.String())
			if err != nil {
				return err
			}
			clients = append(clients, p)
		}
		var exchanges float64
		for _, p := range clients {
			stats, err := p.irttStats()
			if err != nil {
				return err
			}
			exchanges += stats.Answered
		}
		if exchanges == 0 {
			return errors.New("irtt's server answered nothing")
		}
		got.record(irttRate, exchanges/steadyWindow.Seconds())
		got.record(irttCost, microseconds(used())/exchanges)
		return nil
	})
}
