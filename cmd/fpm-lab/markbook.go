package main

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

const markRowFormat = "%-8s %8s %9s %14s %12s  %s\n"

// hop is one stage of the demo's path, in both accounts.
type hop struct {
	from, to      string
	ledger        *lab.Ledger
	lost, dropped int64
}

// markBook keeps the MCP's account and the links', over the periods that the MCP measured.
type markBook struct {
	hops     [2]hop
	measured report.Accumulator
	truth    lab.Truth
	periods  int
}

func newMarkBook(path *lab.Path) *markBook {
	flows := []lab.Marking{video}
	return &markBook{hops: [2]hop{
		{from: "1,2", to: "3", ledger: lab.NewLedger(flows, path.Inbound...)},
		{from: "3", to: "4", ledger: lab.NewLedger(flows, path.Outbound...)},
	}}
}

// follow prints the MCP's records up to the period in which the traffic ends.
func (b *markBook) follow(mcp *program, sent <-chan error) error {
	fmt.Fprintf(screen, markRowFormat, "TIME", "SENT", "RECEIVED", "LOST 1,2 > 3", "LOST 3 > 4", "STATUS")
	for last := int64(math.MaxInt64); ; {
		i, err := mcp.nextInterval()
		if err != nil {
			return err
		}
		b.enter(i)
		select {
		case err := <-sent:
			if err != nil {
				return err
			}
			last = lab.PeriodAt(time.Now())
		default:
		}
		if period := int64(i.PeriodNumber.Value); period >= last || (last != math.MaxInt64 && i.Status == report.Idle) {
			return nil
		}
	}
}

func (h *hop) in(i report.Interval) report.Segment {
	for _, s := range i.Segments {
		if s.From == h.from && s.To == h.to {
			return s
		}
	}
	return report.Segment{}
}

func (b *markBook) enter(i report.Interval) {
	first, second := b.hops[0].in(i), b.hops[1].in(i)
	fmt.Fprintf(screen, markRowFormat, i.Time.Local().Format(time.TimeOnly), count(i.SentPackets), count(i.ReceivedPackets),
		count(first.LostPackets), count(second.LostPackets), status(i))
	if i.Status != report.OK || !first.LostPackets.Known || !second.LostPackets.Known {
		return
	}
	b.periods++
	b.measured.Add(i)
	var blocks [2]lab.Block
	for n := range b.hops {
		h := &b.hops[n]
		blocks[n] = h.ledger.Blocks(video, int64(i.PeriodNumber.Value), i.Duration.Value)
		h.lost += h.in(i).LostPackets.Value
		h.dropped += blocks[n].Dropped.Packets
		b.truth.Dropped = b.truth.Dropped.Plus(blocks[n].Dropped)
	}
	b.truth.Offered = b.truth.Offered.Plus(blocks[0].Offered())
	b.truth.Delivered = b.truth.Delivered.Plus(blocks[1].Delivered)
}

// conclude names the links on which the MCP saw loss, and compares the accounts.
func (b *markBook) conclude() error {
	if b.periods == 0 {
		return errors.New("no period was measured: the statuses above say why")
	}
	rows := endToEnd(b.measured.Summary().Loss, b.truth)
	for _, h := range b.hops {
		if h.lost != 0 {
			fmt.Fprintf(screen, "\nThe MCP names the link from agent %s to agent %s: it lost %d packets.\n", h.from, h.to, h.lost)
		}
		rows = append(rows, comparison{fmt.Sprintf("lost %s > %s", h.from, h.to), report.Some(h.lost), h.dropped})
	}
	fmt.Printf("\nOver the %d measured periods:", b.periods)
	return compare(rows, report.Optional[report.Distribution]{}, &holds{})
}
