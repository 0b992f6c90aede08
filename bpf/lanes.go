package bpf

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
)

const maxLanes = len(countLanes{}.Lanes)

// lanes is one side's lanes: see count.c. Points that select by the same fields
// share a lane, unless they are on the very same flow.
type lanes struct {
	kernel countLanes
	points [maxLanes]int
}

func (l *lanes) isOpen(lane int) bool { return l.kernel.Lanes[lane].Selects.Version != 0 }

// join gives a point the first lane of its shape that does not refuse it as a repeat.
func (l *lanes) join(p counters.Point, selects selection, table *ebpf.Map, enter func(lane int) (repeat bool, err error)) error {
	shape := countLanes{}.Lanes[0]
	shape.Selects, shape.ResponderPort = selects, uint32(p.ResponderPort)
	for _, inUse := range [...]bool{true, false} {
		for i, lane := range &l.kernel.Lanes {
			if l.isOpen(i) != inUse || inUse && lane != shape {
				continue
			}
			if !inUse {
				l.kernel.Lanes[i] = shape
				if err := l.publish(p.Side, table); err != nil {
					return err
				}
			}
			if repeat, err := enter(i); !repeat {
				l.points[i]++
				if err != nil {
					_ = l.leave(p.Side, table, i) // an empty lane only costs a look-up
				}
				return err
			}
		}
	}
	return fmt.Errorf("%w: %d lanes, which differ in the Responder's port, the fields that select, the DSCP, or a repeat of a flow",
		counters.ErrLimit, maxLanes)
}

func (l *lanes) leave(side counters.Side, table *ebpf.Map, lane int) error {
	l.points[lane]--
	if l.points[lane] > 0 {
		return nil
	}
	l.kernel.Lanes[lane].Selects.Version = 0
	return l.publish(side, table)
}

// publish is not atomic, and need not be: the one lane that changes has no points.
func (l *lanes) publish(side counters.Side, table *ebpf.Map) error {
	l.kernel.Count = 0
	for i := range maxLanes {
		if l.isOpen(i) {
			l.kernel.Count = uint32(i + 1)
		}
	}
	return table.Put(uint32(side), &l.kernel)
}
