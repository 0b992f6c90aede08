package ipfpm

import (
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/wire/ipfix"
)

// maxDCPs bounds the agents that share one session's DCP Status.
const maxDCPs = 64

// session turns the messages of one transport session into records.
type session struct {
	decoder *ipfix.Decoder[*plan]
	// exporter is the peer's address, once a Collector has set it.
	exporter string
	// understood: some of its records were the drafts'.
	understood bool
	// dcpStatus is the latest status that named no agent. It holds for dcps, the
	// agents whose bare 2013 records came in this session.
	dcpStatus   Record
	dcps        []AgentID
	statusIsNew bool
}

// reading is the outcome of one message. It is reused for the next.
type reading struct {
	ipfix.Message
	records          []Record
	ignored, invalid uint64
}

func newSession(transport ipfix.Transport, enterprise uint32) *session {
	return &session{decoder: ipfix.NewDecoder(transport, func(t ipfix.Template) *plan { return compile(t, enterprise) })}
}

func (s *session) read(message []byte, out *reading) error {
	*out = reading{records: out.records[:0]}
	header, err := ipfix.ParseHeader(message)
	if err != nil {
		return err
	}
	exportTime := time.Unix(int64(header.ExportTime), 0)
	out.Message, err = s.decoder.Decode(message, func(p *plan, data ipfix.Record) {
		switch {
		case p.kind != 0:
			s.take(p, data, exportTime, out)
		case !p.types:
			out.ignored++
		}
	})
	s.shareStatus(out)
	return err
}

func (s *session) take(p *plan, data ipfix.Record, exportTime time.Time, out *reading) {
	last := len(out.records)
	out.records = append(out.records, Record{})
	r := &out.records[last]
	switch {
	case !p.read(r, data, exportTime):
		out.records = out.records[:last]
		out.invalid++
	case p.anonymous:
		s.dcpStatus, s.statusIsNew = *r, true
		out.records = out.records[:last]
	case p.bare2013 && len(s.dcps) < maxDCPs && !slices.Contains(s.dcps, r.Agent):
		s.dcps, s.statusIsNew = append(s.dcps, r.Agent), true
	}
}

// sign gives records the address of the session's peer, which never changes.
func (s *session) sign(records []Record, peer netip.Addr) {
	if s.exporter == "" {
		s.exporter = peer.Unmap().WithZone("").String()
	}
	for i := range records {
		records[i].Exporter = s.exporter
	}
}

// shareStatus puts a Status for each DCP ahead of the message's records, when
// either the status or a DCP is new.
func (s *session) shareStatus(out *reading) {
	if !s.statusIsNew || !s.dcpStatus.HasStatus {
		return
	}
	s.statusIsNew = false
	statuses := slices.Repeat([]Record{s.dcpStatus}, len(s.dcps))
	for i, dcp := range s.dcps {
		statuses[i].Agent = dcp
	}
	out.records = slices.Insert(out.records, 0, statuses...)
}
