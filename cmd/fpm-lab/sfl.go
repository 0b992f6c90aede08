package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

const (
	sflRate      = 1000 // packets a second
	sflRowFormat = "%-8s %8s %9s %6s %8s %10s  %s\n"
)

const sflIntroduction = `An LSP carries %d packets a second with label %d. The ingress swaps that for %d and %d in turn,
a second each, and asks the egress how many came. The egress swaps them back.

  ingress, fpm-initiator --- faulty link --- egress, fpm-responder

`

// sflDemo measures one LSP with synonymous labels.
func sflDemo(ctx context.Context, duration time.Duration) error {
	path, err := lab.NewPath(lab.Faulty)
	if err != nil {
		return err
	}
	defer path.Close()
	path.Link.Set(lab.Faults{Delay: goodDelay})
	lsp := lab.LSP{Name: "vpn-blue", From: path.Link.A, Synonyms: 2001, Period: time.Second}
	book := sflBook{ledger: lab.NewBatchLedger(lsp, path.Link)}
	egress, err := startDaemon(path, path.B, lsp.EgressSection(), responder)
	if err != nil {
		return suggestRoot(err)
	}
	egress.background()
	ingress, err := startDaemon(path, path.A, lsp.IngressSection(), initiator, "serve")
	if err != nil {
		return suggestRoot(err)
	}
	fmt.Fprintf(screen, sflIntroduction, sflRate, lab.ServiceLabel, lsp.Synonyms, lsp.Synonyms+1)
	return audit(ctx, &book, ingress, func() error { return sendLabelled(ctx, lsp, path.Link, duration) })
}

// sendLabelled returns when the last packet has left the link.
func sendLabelled(ctx context.Context, lsp lab.LSP, link *lab.Link, duration time.Duration) error {
	defer time.AfterFunc(duration/2, func() { turnBad("the link", link.Forward) }).Stop()
	return drained(lsp.Send(ctx, int(duration.Seconds()*sflRate), sflRate), link)
}

// sflBook keeps the ingress's account and the link's, over the batches that were measured.
type sflBook struct {
	ledger   *lab.BatchLedger
	measured report.Accumulator
	runs     []lab.Run
	batches  int
}

// follow prints the ingress's records up to the batch in which the traffic ends.
func (b *sflBook) follow(ingress *program, sent <-chan error) error {
	fmt.Fprintf(screen, sflRowFormat, "TIME", "SENT", "RECEIVED", "LOST", "DROPPED", "DELAY", "STATUS")
	for ended := (time.Time{}); ; {
		i, err := ingress.nextInterval()
		if err == nil {
			err = b.enter(i)
		}
		select {
		case failed := <-sent:
			err, ended = errors.Join(err, failed), time.Now()
		default:
		}
		if err != nil || (!ended.IsZero() && (i.Time.After(ended) || i.Status == report.Idle)) {
			return err
		}
	}
}

func (b *sflBook) enter(i report.Interval) error {
	runs, err := b.ledger.Runs(i.Time.Add(-i.Duration.Value), i.PeriodNumber.Value)
	dropped, delay := "", "unknown"
	if i.Status == report.OK {
		b.batches++
		b.measured.Add(i)
		b.runs = append(b.runs, runs...)
		dropped = fmt.Sprint(lab.TruthOf(runs).Dropped.Packets)
	}
	if i.Delay.Known {
		delay = milliseconds(i.Delay.Value)
	}
	fmt.Fprintf(screen, sflRowFormat, i.Time.Local().Format(time.TimeOnly),
		count(i.SentPackets), count(i.ReceivedPackets), count(i.LostPackets), dropped, delay, status(i))
	return err
}

func (b *sflBook) conclude() error {
	if b.batches == 0 {
		return errors.New("no batch was measured: the statuses above say why")
	}
	fmt.Printf("\nOver the %d measured batches:", b.batches)
	return compare(endToEnd(b.measured.Summary().Loss, lab.TruthOf(b.runs)), report.Optional[report.Distribution]{}, &holds{})
}
