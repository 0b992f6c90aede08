package ipfpm

import (
	"slices"

	"github.com/flowpm/flowpm/wire/ipfix"
)

// Datagrams returns what an agent would send over UDP for some records.
func Datagrams(agent AgentID, records []Record) (messages [][]byte) {
	c := newCatalog(DefaultEnterpriseNumber, false)
	w := newWriter(c, agent, true, func(b []byte) error { messages = append(messages, slices.Clone(b)); return nil })
	for i := range records {
		w.add(c.encode(nil, &records[i]))
	}
	_ = w.flush() // keeping a message cannot fail
	return messages
}

// NewCounter returns a function that decodes one exporter's datagrams as a
// Collector does, and says how many valid records each has.
func NewCounter() func(message []byte) (int, error) {
	s, out := newSession(ipfix.Datagram, DefaultEnterpriseNumber), new(reading)
	return func(message []byte) (int, error) {
		err := s.read(message, out)
		return len(out.records), err
	}
}
