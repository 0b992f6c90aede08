package live

import (
	"slices"
	"time"
	"unique"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/report"
)

// packed is a report.Interval in a quarter of the memory, which counts with 100,000
// flows. It leaves out the Key.
type packed struct {
	time time.Time
	// phrases are shared, as most flows have the same.
	phrases unique.Handle[phrases]
	data    []byte
	// batches are rare and never change, so sharing them spares every reader a copy.
	batches []report.DelayBatch
}

// phrases are a record's status, basis and three reasons, with room for one more.
type phrases [6]string

// packer has the room that packing and unpacking need, so that neither allocates it.
type packer struct {
	table   codec.Table
	phrases phrases
}

func (k *packer) pack(p *packed, iv report.Interval) {
	p.time, p.batches, iv.DelayBatches = iv.Time, iv.DelayBatches, nil
	const usual = 80 // bytes
	c := codec.Writer(slices.Grow(p.data[:0], usual))
	k.phrases = phrases{}
	k.table, c.Table = codec.Table{Texts: k.phrases[:0], PhrasesOnly: true}, &k.table
	record.Code(&c, &iv)
	if p.data == nil || p.phrases.Value() != k.phrases {
		p.phrases = unique.Make(k.phrases)
	}
	p.data = c.Bytes()
}

func (k *packer) unpack(p *packed, key Key) report.Interval {
	iv := report.Interval{Method: key.Method, Flow: key.Flow, Direction: key.Direction, Time: p.time}
	if p.data != nil {
		c := codec.Reader(p.data)
		k.phrases = p.phrases.Value()
		k.table, c.Table = codec.Table{Texts: k.phrases[:], PhrasesOnly: true}, &k.table
		record.Code(&c, &iv)
	}
	iv.DelayBatches = p.batches
	return iv
}
