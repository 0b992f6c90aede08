package fpm

import "time"

// inexactOccasions is how often in a row cuts may be inexact by chance.
const inexactOccasions = 3

// inexactCuts decides whether counts that were read just after their FM must serve. Such a
// cut would show false loss in one interval, and its opposite in the next. A stall lets
// FMs pass in a bunch, and is waited out. A cause that lasts cannot be.
type inexactCuts struct {
	// occasions counts the bunches of them since a cut last served. sentAt and receivedAt
	// are when the latest bunch began, by each end's clock.
	occasions          uint8
	sentAt, receivedAt time.Time
}

// passOver takes an inexact sample. The cause is known to last if the path duplicates
// FMs, or the previous cut that served was inexact too.
func (c *inexactCuts) passOver(s *sample, causeLasts, countsAgree bool) bool {
	if causeLasts && (countsAgree || c.occasions > 0) {
		return false
	}
	if c.occasions == 0 || s.sentAt.Sub(c.sentAt).Abs() > lateRead && s.receivedAt.Sub(c.receivedAt).Abs() > lateRead {
		c.occasions, c.sentAt, c.receivedAt = c.occasions+1, s.sentAt, s.receivedAt
	}
	return c.occasions <= inexactOccasions
}
