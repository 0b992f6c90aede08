package nft

import (
	"errors"
	"fmt"
	"os"

	"github.com/flowpm/flowpm/mark"
)

var errClocked = errors.New("the group follows a timetable")

// steering is how a group's packets find their bank: by the timetable if there is
// one, and else by their colour alone.
type steering struct {
	colour    mark.Colour
	timetable mark.Timetable
	// windows has a set for each bank.
	windows windowSets
}

func (s steering) clocked() bool { return s.timetable.Period != 0 }

func (s steering) banks() int {
	if s.clocked() {
		return mark.Banks
	}
	return 2
}

// steer chooses the chain that both marks and counts, so the two cannot disagree.
func (l *tapLane) steer(b *batch, s steering) {
	chain, isOne := l.steeringChain(), l.loss().anySet()
	b.flushChain(chain)
	switch upstream := l.role == mark.Upstream; {
	case upstream && s.clocked():
		// Each rule reads the clock anew. A block may end between two rules, and many may
		// while a guest's processor is held up. A second round then finds the open window.
		for n := range 2*mark.Banks + 1 {
			b.addRule(chain, s.windows.open(n%mark.Banks), goTo(l.banks[n%mark.Banks].chain))
		}
	case upstream:
		b.addRule(chain, goTo(l.banks[s.colour].chain))
	case s.clocked():
		l.addWindows(b, s.windows, 1, isOne)
		l.addWindows(b, s.windows, 0, nil)
	default:
		b.addRule(chain, isOne, goTo(l.banks[1].chain))
		b.addRule(chain, goTo(l.banks[0].chain))
	}
}

// addWindows leads the packets of a colour to the bank whose window is open, if one is.
func (l *tapLane) addWindows(b *batch, windows windowSets, c mark.Colour, hasColour clause) {
	for n := int(c); n < mark.Banks; n += 2 {
		b.addRule(l.steeringChain(), hasColour, windows.open(n), goTo(l.banks[n].chain))
	}
	b.addRule(l.steeringChain(), hasColour, goTo(l.offColour[c]))
}

// steer changes every lane in one transaction.
func (g *tapGroup) steer(s steering) error {
	b := g.table.begin()
	for _, l := range g.lanes {
		l.steer(b, s)
	}
	if err := b.commit(); err != nil {
		return err
	}
	g.steering = s
	return nil
}

// Follow implements mark.ClockedGroup.
func (g *tapGroup) Follow(t mark.Timetable) error {
	if err := g.follow(t); err != nil {
		return fmt.Errorf("load a timetable into nftables: %w", err)
	}
	return nil
}

func (g *tapGroup) follow(t mark.Timetable) error {
	switch {
	case g.table == nil:
		return os.ErrClosed
	case !g.steering.clocked() && len(g.lanes) > 0:
		return errors.New("the group has taps already")
	}
	if err := t.Succeeds(g.steering.timetable); err != nil {
		return err
	}
	lists := make([][]window, mark.Banks)
	for n := t.First; n <= t.Last; n++ {
		opens, closes := t.Window(n)
		lists[n%mark.Banks] = append(lists[n%mark.Banks], window{opens, closes})
	}
	windows, err := g.steering.windows.load(g.table, lists)
	if err != nil {
		return err
	}
	return g.steer(steering{timetable: t, windows: windows})
}

// Flip implements mark.Group.
func (g *tapGroup) Flip(c mark.Colour) error {
	err := g.checkByHand(c)
	if err == nil {
		err = g.steer(steering{colour: c})
	}
	if err != nil {
		return fmt.Errorf("change the colour in nftables: %w", err)
	}
	return nil
}

// Rearm implements mark.Group.
func (g *tapGroup) Rearm(c mark.Colour) error {
	if err := g.rearm(c); err != nil {
		return fmt.Errorf("clear timestamps in nftables: %w", err)
	}
	return nil
}

func (g *tapGroup) rearm(c mark.Colour) error {
	if err := g.check(c); err != nil {
		return err
	}
	b := g.table.begin()
	for bank := int(c); bank < g.steering.banks(); bank += 2 {
		for _, l := range g.lanes {
			for _, set := range l.timingSets(bank) {
				b.flushSet(set)
			}
		}
		for _, t := range g.taps {
			t.banks[bank].stamp = 0
		}
	}
	return b.commit()
}

func (g *tapGroup) check(c mark.Colour) error {
	switch {
	case g.table == nil:
		return os.ErrClosed
	case c > 1:
		return fmt.Errorf("colour %d is neither 0 nor 1", c)
	}
	return nil
}

func (g *tapGroup) checkByHand(c mark.Colour) error {
	if g.steering.clocked() {
		return errClocked
	}
	return g.check(c)
}
