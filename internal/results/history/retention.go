package history

import "github.com/flowpm/flowpm/internal/setting"

// Retention is how long intervals and their roll-ups are kept.
type Retention = setting.Retention

// DefaultRetention is that of a [history] with no keys for it.
var DefaultRetention = setting.DefaultRetention
