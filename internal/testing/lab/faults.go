package lab

import (
	"math/rand/v2"
	"time"
)

// Faults is what a lane does to one class of packets. The zero value is a
// perfect wire. "Every" counts the class's packets since the faults were set,
// and 0 means never.
type Faults struct {
	// Dark drops everything.
	Dark      bool
	DropEvery int
	// DropShare, from 0 to 1, drops at random.
	DropShare float64

	// Each packet waits Delay, give or take up to Jitter, and may overtake.
	Delay, Jitter time.Duration
	// Every ReorderEvery-th packet waits ReorderBy longer.
	ReorderEvery int
	ReorderBy    time.Duration

	DuplicateEvery int

	// Rewrite changes a packet in place. It must not call the lane's methods.
	Rewrite func(*Packet)

	// Seed chooses the random sequence. The same seed treats the Nth packet alike.
	Seed uint64
}

// Remark returns a Rewrite that sets the DSCP.
func Remark(dscp uint8) func(*Packet) {
	return func(p *Packet) { p.SetDSCP(dscp) }
}

// fate is what happens to one packet.
type fate struct {
	drop, duplicate bool
	delay           time.Duration
}

// dice decides the fates of one class's packets.
type dice struct {
	Faults
	seen   int
	random *rand.Rand
}

func newDice(f Faults, class Class) dice {
	return dice{Faults: f, random: rand.New(rand.NewPCG(f.Seed, uint64(class)))}
}

func (d *dice) roll() fate {
	d.seen++
	if d.Dark || d.every(d.DropEvery) || (d.DropShare > 0 && d.random.Float64() < d.DropShare) {
		return fate{drop: true}
	}
	delay := d.Delay
	if d.Jitter > 0 {
		delay += time.Duration(d.random.Int64N(int64(2*d.Jitter)+1)) - d.Jitter
	}
	if d.every(d.ReorderEvery) {
		delay += d.ReorderBy
	}
	return fate{duplicate: d.every(d.DuplicateEvery), delay: delay}
}

func (d *dice) every(n int) bool { return n > 0 && d.seen%n == 0 }
