package ipfpm

import (
	"encoding/binary"
	"time"

	"github.com/flowpm/flowpm/wire/ipfix"
)

const (
	// maxDatagram fits IPv6's least MTU, 1,280 bytes, with the IP and UDP headers.
	maxDatagram = 1232
	// maxStreamMessage holds a whole batch.
	maxStreamMessage = 2 * batchSize
	// templateSpacing is the most datagrams between repeats of a template in use.
	templateSpacing = 64
)

// writer packs the records of one transport session into messages, each
// template ahead of its records. After an error it writes no more.
type writer struct {
	catalog   *catalog
	encoder   *ipfix.Encoder
	datagrams bool
	write     func([]byte) error
	err       error
	announced [templateCount]bool
	// messages and flowRecords count what was written; unwritten, the flow
	// records of the message being built.
	messages, flowRecords, unwritten uint64
}

func newWriter(c *catalog, agent AgentID, datagrams bool, write func([]byte) error) *writer {
	limit := maxStreamMessage
	if datagrams {
		limit = maxDatagram
	}
	return &writer{catalog: c, encoder: ipfix.NewEncoder(uint32(agent), limit), datagrams: datagrams, write: write}
}

// beginRound has templates repeated over UDP, for a collector that has restarted.
func (w *writer) beginRound() {
	if w.datagrams {
		clear(w.announced[:])
	}
}

func (w *writer) add(id templateID, values []byte) {
	for w.err == nil && !w.tryAdd(id, values) {
		w.err = w.flush()
	}
}

func (w *writer) tryAdd(id templateID, values []byte) bool {
	template := w.catalog.templates[id.index()]
	if !w.announced[id.index()] && !w.encoder.AddTemplate(template) {
		return false
	}
	w.announced[id.index()] = true
	if id == statusTemplate && w.catalog.of2013 { // the counts follow dcpStatus
		binary.BigEndian.PutUint64(values[1:], w.messages)
		binary.BigEndian.PutUint64(values[9:], w.flowRecords)
	}
	if !w.encoder.AddRecord(uint16(id), values) {
		return false
	}
	if template.Scope == 0 {
		w.unwritten++
	}
	return true
}

// flush writes the message being built, and returns the first error so far.
func (w *writer) flush() error {
	message := w.encoder.Finish(time.Now())
	if message == nil || w.err != nil {
		return w.err
	}
	w.err = w.write(message)
	w.messages, w.flowRecords, w.unwritten = w.messages+1, w.flowRecords+w.unwritten, 0
	if w.messages%templateSpacing == 0 {
		w.beginRound()
	}
	return w.err
}
