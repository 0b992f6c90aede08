package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

const markedPeriods = 10

var markDelayBenchmark = delayErrorBenchmark("mark-delay",
	"a marked packet's delay against the link's own record, with 20 ms on the link", 100,
	markedDelay{
		flow:   lab.Marking{Port: 9000, Family: lab.IPv4, LossBit: "dscp0", Delay: "single", DelayBit: "dscp1"},
		faults: lab.Faults{Delay: 20 * time.Millisecond}, rates: []int{1000}, name: "one sender",
	})

var (
	averaged   = lab.Marking{Port: 9000, Family: lab.IPv4, LossBit: "dscp0", Delay: "average"}
	reordering = lab.Faults{Delay: 10 * time.Millisecond, Jitter: 3 * time.Millisecond}
)

var averageDelayBenchmark = delayErrorBenchmark("average-delay",
	"a block's average delay against the link's own mean, with 10 ms ± 3 ms on the link", 50,
	markedDelay{flow: averaged, faults: reordering, rates: []int{1000}, name: "one sender"},
	markedDelay{flow: averaged, faults: reordering, rates: []int{1000, 70}, name: "two senders"})

// markedDelay is a trial of a delay method.
type markedDelay struct {
	name   string
	flow   lab.Marking
	faults lab.Faults
	// rates has the packets a second of one sender, or of two.
	rates []int
}

func (d markedDelay) medianError() string  { return d.name + ": median error, µs" }
func (d markedDelay) largestError() string { return d.name + ": largest error, µs" }

func delayErrorBenchmark(name, about string, limitMicroseconds float64, trials ...markedDelay) benchmark {
	b, limit := benchmark{name: name, about: about}, atMost(limitMicroseconds)
	for _, d := range trials {
		b.trials = append(b.trials, d.measure)
		b.figures = append(b.figures, figure{name: d.medianError(), target: limit}, figure{name: d.largestError(), target: limit})
	}
	return b
}

func (d markedDelay) measure(ctx context.Context, got samples) error {
	path, err := lab.NewPath(lab.Converging)
	if err != nil {
		return err
	}
	defer path.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ledger := lab.NewLedger([]lab.Marking{d.flow}, path.Inbound...)
	mcp, err := startAgent(ctx, path, path.B, lab.AgentSection(3, path.B)+d.flow.Section("downstream")+"[mcp]\nlisten = ':4739'\n")
	if err != nil {
		return err
	}
	defer mcp.kill()
	to := path.B.AddrPort(d.flow.Family, d.flow.Port)
	if _, err := path.B.SinkUDP(to); err != nil {
		return err
	}
	for n, rate := range d.rates {
		link := path.Inbound[n]
		link.Forward.Set(d.faults, lab.Business)
		upstream, err := startAgent(ctx, path, link.A.Host, lab.AgentSection(1+n, path.B)+d.flow.Section("upstream"))
		if err != nil {
			return err
		}
		defer upstream.kill()
		go func() {
			defer cancel() // without traffic, the trial fails for want of delays
			_, _ = link.A.Host.SendUDP(ctx, lab.UDPFlow{To: to, Packets: 300_000, Rate: rate})
		}()
	}
	errs, err := d.delayErrors(mcp, ledger)
	if err == nil {
		got.record(d.medianError(), median(errs))
		got.record(d.largestError(), slices.Max(errs))
	}
	return err
}

func startAgent(ctx context.Context, path *lab.Path, h *lab.Host, config string) (*process, error) {
	file, err := path.File(config)
	if err != nil {
		return nil, err
	}
	p, err := start(ctx, h, true, "fpm-responder", "--json", "--clock", "trusted", "--config", file)
	if err != nil {
		return nil, err
	}
	return p, p.await(`"ready"`)
}

// delayErrors are in µs, one for each period.
func (d markedDelay) delayErrors(mcp *process, ledger *lab.Ledger) (errs []float64, err error) {
	for len(errs) < markedPeriods {
		if err := mcp.await(`"type":"interval"`); err != nil {
			return nil, err
		}
		var i report.Interval
		if err := json.Unmarshal(mcp.lines.Bytes(), &i); err != nil {
			return nil, err
		}
		if !i.Delay.Known {
			continue
		}
		held, err := d.truth(ledger.Blocks(d.flow, int64(i.PeriodNumber.Value), lab.MarkPeriod))
		if err != nil {
			return nil, err
		}
		errs = append(errs, math.Abs(microseconds(i.Delay.Value-held)))
	}
	return errs, nil
}

// truth is the link's own record of the delay that the method measures.
func (d markedDelay) truth(b lab.Block) (time.Duration, error) {
	switch {
	case d.flow.Delay == "average" && b.Delivered.Packets > 0:
		return b.MeanDelay(), nil
	case len(b.Flagged) == 1:
		return b.Flagged[0], nil
	}
	return 0, fmt.Errorf("a delay is reported for a period in which the link saw %d packets, %d with the delay bit", b.Delivered.Packets, len(b.Flagged))
}
