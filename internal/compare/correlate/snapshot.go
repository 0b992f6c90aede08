package correlate

import "github.com/flowpm/flowpm/internal/compare/correlate/frozen"

// Snapshot returns the whole state, plans included.
func (c *Correlator) Snapshot() []byte { return frozen.Write(c, unplanned) }

// Restore returns a Correlator that goes on exactly as the snapshot's would have.
// It keeps the snapshot's MaxFlows until SetMaxFlows.
func Restore(config Config, snapshot []byte) (*Correlator, error) {
	c := New(config)
	if err := frozen.Read(snapshot, c, unplanned); err != nil {
		return nil, err
	}
	return c, nil
}

// SetMaxFlows replaces Config.MaxFlows.
func (c *Correlator) SetMaxFlows(n int) { c.config.MaxFlows = n }
