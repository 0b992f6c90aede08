package shaper

import (
	"errors"
	"sync"
)

// changed has the Shapers whose targets are not at their first rate. Its lock is held
// while a rate is set.
var changed = struct {
	sync.Mutex
	shapers map[*Shaper]bool
	// abandoned says that the process is about to exit.
	abandoned bool
}{shapers: map[*Shaper]bool{}}

// Abandon restores every Shaper of a process that is exiting in haste, and keeps them from
// changing a rate again. Any goroutine may call it.
func Abandon() error {
	changed.Lock()
	defer changed.Unlock()
	changed.abandoned = true
	var errs []error
	for s := range changed.shapers {
		errs = append(errs, s.change(s.options.original()))
	}
	clear(changed.shapers)
	return errors.Join(errs...)
}
