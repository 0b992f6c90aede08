package history

import "time"

// Retention is how long intervals are kept, and their roll-ups by the minute and
// the hour. None is shorter than the one before. Alarms last as long as Hours.
type Retention struct{ Intervals, Minutes, Hours time.Duration }

// DefaultRetention keeps last night in full, and a year for reports.
var DefaultRetention = Retention{Intervals: day, Minutes: 14 * day, Hours: 400 * day}
