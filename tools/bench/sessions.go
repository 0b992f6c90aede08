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
	sessionsWrong   = ": flows with a wrong total"
	sessionsRate    = ": exchanges a second"
	sessionsCost    = ": Responder's µs an exchange"
	responderCores  = ": Responder's cores"
	responderMemory = ": Responder's peak MB"
	initiatorCores  = ": Initiator's cores"
	initiatorMemory = ": Initiator's peak MB"
	activatingMany  = ": s to activate 10,000"
	activatingFew   = ": s to activate 1,000"
)

var sessionsBenchmark = func() benchmark {
	b := benchmark{
		name: "sessions", about: "10,000 flows at 1 s between two daemons, and irtt's server at that rate",
		trials: []trial{loadIRTT}, figures: []figure{{name: irttRate}, {name: irttCost}},
	}
	add := func(plane string, overIRTT float64) {
		b.trials = append(b.trials, loadResponder(plane), activateFew(plane))
		b.figures = append(b.figures,
			figure{name: plane + sessionsRate},
			figure{name: plane + sessionsMissed, derive: worstOf(plane + sessionsMissed), target: atMost(0)},
			figure{name: plane + sessionsWrong, derive: worstOf(plane + sessionsWrong), target: atMost(0)},
			figure{name: plane + responderCores, target: atMost(0.5)},
			figure{name: plane + responderMemory, target: atMost(100)},
			figure{name: plane + sessionsCost},
			figure{name: plane + ": that over irtt's", derive: ratio(plane+sessionsCost, irttCost), target: atMost(overIRTT)},
			figure{name: plane + initiatorCores},
			figure{name: plane + initiatorMemory},
			figure{name: plane + activatingMany, target: atMost(5)},
			figure{name: plane + activatingFew},
			figure{name: plane + ": 10,000 over 1,000", derive: ratio(plane+activatingMany, plane+activatingFew), target: atMost(12)})
	}
	add("nft", 1.5)
	add("bpf", 0.7)
	return b
}()

// worstOf is for faults, which a median would hide.
func worstOf(name string) func(samples) float64 {
	return func(s samples) float64 { return slices.Max(s[name]) }
}

func loadResponder(plane string) trial {
	return func(ctx context.Context, got samples) error {
		return fleet{plane: plane, flows: manySessions, interval: time.Second}.run(ctx, func(f *fleet) error {
			if err := f.send(); err != nil {
				return err
			}
			from := time.Now()
			responder, initiator := f.responder.stopwatch(), f.initiator.stopwatch()
			time.Sleep(steadyWindow)
			responderTime, initiatorTime, to := responder(), initiator(), time.Now()
			got.record(plane+responderCores, float64(responderTime)/float64(to.Sub(from)))
			got.record(plane+initiatorCores, float64(initiatorTime)/float64(to.Sub(from)))
			got.record(plane+responderMemory, f.responder.memoryMB("VmHWM"))
			got.record(plane+initiatorMemory, f.initiator.memoryMB("VmHWM"))
			intervals, summaries, err := f.stop()
			if err != nil {
				return err
			}
			exchanges := countRecords(intervals, func(r fleetRecord) bool { return r.Time.After(from) && r.Time.Before(to) })
			got.record(plane+sessionsRate, exchanges/to.Sub(from).Seconds())
			got.record(plane+sessionsCost, microseconds(responderTime)/exchanges)
			got.record(plane+sessionsMissed, missedExchanges(intervals))
			got.record(plane+sessionsWrong, manySessions-countRecords(summaries, exactTotal))
			got.record(plane+activatingMany, f.activation(intervals).Seconds())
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
