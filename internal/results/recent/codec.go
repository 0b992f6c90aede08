package recent

import (
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/results/sla"
)

// codeHead codes what a query selects by, so that the rest need not be unpacked.
func codeHead(c *codec.Coder, key *record.Key, t *time.Time) {
	codec.Text(c, &key.Flow)
	codec.Phrase(c, &key.Method)
	codec.Phrase(c, &key.Direction)
	ns, utc := t.UnixNano(), t.Location() == time.UTC
	codec.Int(c, &ns)
	codec.Flags(c, &utc)
	*t = time.Unix(0, ns)
	if utc {
		*t = t.UTC()
	}
}

// codeAlarm codes all but the head.
func codeAlarm(c *codec.Coder, a *sla.Alarm) {
	codec.Phrase(c, &a.Metric)
	codec.Phrase(c, &a.Severity)
	codec.Phrase(c, &a.State)
	codec.Phrase(c, &a.Reason)
	codec.OptionalFloats(c, &a.Value, &a.Threshold)
}
