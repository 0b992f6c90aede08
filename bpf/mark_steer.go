package bpf

import (
	"errors"
	"fmt"

	"github.com/flowpm/flowpm/mark"
)

// roundStride is what Rearm adds to a colour's rounds. It is odd, and far from any
// number of blocks by which a clock steps, so an old round does not come again.
const roundStride = 0x9E3779B1

var errTAIMoved = errors.New("the kernel's TAI offset has changed, which moved the blocks")

func (g *tapGroup) clocked() bool { return g.timetable.Period != 0 }

// Follow implements mark.ClockedGroup.
func (g *tapGroup) Follow(t mark.Timetable) error {
	if err := errors.Join(g.checkOpen(), t.Succeeds(g.timetable)); err != nil {
		return err
	}
	if !g.clocked() && len(g.taps) > 0 {
		return errors.New("a group that has taps cannot take up a timetable")
	}
	offset, err := readTAIOffset()
	if err != nil {
		return err
	}
	return g.load(t, offset)
}

// load gives the kernel a timetable. It then returns errTAIMoved if the previous one
// was made for another offset, so that exactly one call tells of each change.
func (g *tapGroup) load(t mark.Timetable, offset taiOffset) error {
	late := t.Late
	if t.Upstream {
		late = t.Period // a datagram's last piece may follow the change of colour
	}
	err := g.settings.change(func(s *markingSettings) {
		idle := &s.Timetables[1-s.Edition]
		idle.Shift, idle.Period = uint64(int64(t.Offset)-int64(offset)), uint64(t.Period)
		idle.Early, idle.Late, idle.First, idle.Last = uint64(t.Early), uint64(late), uint64(t.First), uint64(t.Last)
	})
	if err == nil {
		err = g.settings.change(func(s *markingSettings) { s.Edition = 1 - s.Edition })
	}
	if err != nil {
		return err
	}
	moved := g.clocked() && offset != g.offsets[0]
	g.timetable, g.offsets = t, [2]taiOffset{offset, offset}
	if moved {
		return errTAIMoved
	}
	return nil
}

// Flip implements mark.Group.
func (g *tapGroup) Flip(c mark.Colour) error {
	if err := g.checkByHand(c); err != nil {
		return err
	}
	return g.settings.change(func(s *markingSettings) { s.Colour = uint32(c) })
}

// Rearm implements mark.Group.
func (g *tapGroup) Rearm(c mark.Colour) error {
	if err := g.checkColour(c); err != nil {
		return err
	}
	if !g.clocked() {
		offset, err := readTAIOffset()
		if err != nil {
			return err
		}
		g.offsets[c] = offset
	}
	return g.settings.change(func(s *markingSettings) { s.Rounds[c] += roundStride })
}

func (g *tapGroup) checkColour(c mark.Colour) error {
	if c > 1 {
		return fmt.Errorf("colour %d is neither 0 nor 1", c)
	}
	return g.checkOpen()
}

func (g *tapGroup) checkByHand(c mark.Colour) error {
	if g.clocked() {
		return errors.New("the group follows a timetable")
	}
	return g.checkColour(c)
}
