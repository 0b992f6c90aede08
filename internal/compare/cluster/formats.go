package cluster

import (
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

// A header names a layout and its version. Raise the number with any change to the
// layout, and say in docs/cluster.md that the upgrade starts counting anew. A checkpoint
// holds batches, so a new version of those is a new version of both.
const (
	batchVersion     = "2"
	batchHeader      = "flowpm batch " + batchVersion + "\n"
	checkpointHeader = "flowpm checkpoint 2\n"
)

func (b *batch) encode() []byte {
	c := codec.Writer([]byte(batchHeader))
	b.code(&c)
	return c.Bytes()
}

// decodeBatch fails with codec.ErrVersion or codec.ErrDamaged.
func decodeBatch(data []byte) (b batch, err error) {
	c, err := codec.Open(data, batchHeader)
	if err != nil {
		return b, err
	}
	b.code(&c)
	return b, c.End()
}

func (b *batch) code(c *codec.Coder) {
	codec.Text(c, &b.Source)
	codec.Times(c, &b.Arrived)
	// The list grows as it is read, so that a false count cannot take much memory.
	records := codec.Count(c, len(b.Records))
	for i := 0; i < records && c.Err() == nil; i++ {
		if c.Reading() {
			b.Records = append(b.Records, ipfpm.Record{})
		}
		codeRecord(c, &b.Records[i])
	}
}

func codeRecord(c *codec.Coder, r *ipfpm.Record) {
	codec.Int(c, &r.Kind)
	codec.Int(c, &r.Agent)
	codec.Ints(c, &r.Flow, &r.TLP)
	codec.Int(c, &r.Period)
	codec.Flags(c, &r.HasStatus, &r.Synced, &r.Upstream, &r.Withdrawn)
	codec.Times(c, &r.ExportTime, &r.Timestamp)
	codec.Ints(c, &r.Packets, &r.Octets, &r.Weight)
	codec.Ints(c, &r.Resolution, &r.ClockError)

	setup := &r.Setup
	codec.Ints(c, &setup.Role, &setup.LossBit, &setup.DelayBit, &setup.DelayMethod, &setup.Hop, &setup.TLPs)
	codec.Int(c, &setup.Period)

	// A record's selector has no sets of ports: their digests stand for them.
	selector := &r.Selector
	codec.Prefixes(c, &selector.Src, &selector.Dst)
	codec.Int(c, &selector.Proto)
	codec.Ints(c, &selector.SrcPort, &selector.DstPort)
	codec.Int(c, &selector.DSCP)
	codec.Flags(c, &selector.ByDSCP, &selector.AnyProto)
	codec.Ints(c, &r.SrcPortSet, &r.DstPortSet)

	block := &r.Block
	codec.Ints(c, &block.Epoch, &block.PayloadOctets, &block.Unmarked, &block.EmptyPackets, &block.OtherClasses)
	codec.Ints(c, &block.Voids, &block.IPOptions)
	codec.Int(c, &block.VoidReason)
	codec.Int(c, &block.SizeClass)
	codec.Int(c, &block.Place)
	codec.Int(c, &block.Obstacle)
	codec.Flags(c, &block.Aggregates, &block.Timed, &block.Tunnel, &block.WirePackets, &block.CountsOtherClasses)
	codec.Text(c, &r.Exporter)
}

// checkpoint is all that a new owner needs. The snapshot has a version of its own.
type checkpoint struct {
	progress
	// upcoming is when the batch after progress.read was stored.
	upcoming time.Time
	snapshot []byte
}

func (p *checkpoint) encode() []byte {
	c := codec.Writer([]byte(checkpointHeader))
	p.code(&c)
	return c.Bytes()
}

// decodeCheckpoint fails with codec.ErrVersion or codec.ErrDamaged.
func decodeCheckpoint(data []byte) (p checkpoint, err error) {
	c, err := codec.Open(data, checkpointHeader)
	if err != nil {
		return p, err
	}
	p.code(&c)
	c.Require(uint64(len(p.unsent)) <= p.events)
	return p, c.End()
}

func (p *checkpoint) code(c *codec.Coder) {
	codec.Ints(c, &p.read, &p.events)
	for i := range codec.List(c, &p.unsent) {
		codec.Text(c, &p.unsent[i])
	}
	codec.Times(c, &p.now)
	p.merger.code(c)
	codec.Times(c, &p.unheardUntil, &p.upcoming)
	codec.Blob(c, &p.snapshot)
}

func (m *merger) code(c *codec.Coder) {
	codec.Times(c, &m.stored)
	codec.Int(c, &m.running)
	codec.Map(c, &m.sources, strings.Compare, func(name *string, s *source) {
		codec.Text(c, name)
		codec.Times(c, &s.reached)
		codec.Int(c, &s.heard)
	})
	codec.Int(c, &m.records)
	for i := range codec.List(c, &m.held) {
		m.held[i].code(c)
	}
}
