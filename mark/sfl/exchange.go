package sfl

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/wire/mplspm"
)

// A session identifier is a random base, the synonym's index and the question. A bare
// response in UDP has nothing else to tell its channel type.
const (
	questionBits, indexBits = 3, 2
	sessionBases            = (mplspm.MaxSession + 1) >> (questionBits + indexBits)
)

// query is a packet to send. Its sender reports back to querier.sent.
type query struct {
	packet mplspm.Packet
	tag    uint64
}

func (q *querier) ask(t *turn, questions []question) {
	if !q.atRest(t, q.now) {
		return
	}
	if !t.asked {
		reading, err := q.plane.Read(t.label)
		q.check(err)
		if err != nil {
			return
		}
		t.asked, t.reading, t.sent, t.clock = true, reading, reading.allClasses(), q.clock.State()
		if class := q.config.TrafficClass; class.Known {
			t.sent = reading.Classes[class.Value]
		}
		if q.timed && slices.Contains(q.config.DelayLabels, t.label) {
			q.check(q.plane.Rearm(t.label, Timing{SampleGap: q.config.sampleGap()}))
		}
	}
	for _, k := range questions {
		var m mplspm.Message
		switch k {
		case askPackets, askOctets:
			m.Extended, m.Octets, m.Counters[0] = true, k == askOctets, t.sentIn(k)
			m.Origin = encodeTime(q.format(), q.now)
		case askBuckets:
			m.Buckets = emptyBuckets(q.config.buckets())
		}
		q.sendQuery(k, t.label, t.tag, &m)
	}
}

func (q *querier) askDelay(b *batch) {
	if q.refused(askDelay) {
		return
	}
	if !q.now.Before(q.tick(2 * ticksPerPeriod)) { // its record is due already
		b.sample.missed = true
		return
	}
	b.sample = delaySample{asked: true, tag: rand.Uint64(), clock: q.clock.State(), began: q.now}
	m := mplspm.Message{Timestamps: [4]mplspm.Timestamp{encodeTime(q.format(), q.now)}}
	q.sendQuery(askDelay, b.turns[0].label, b.sample.tag, &m)
}

func (q *querier) format() mplspm.Format {
	if q.config.Timestamps == NTP {
		return mplspm.NTP
	}
	return mplspm.PTP
}

func (q *querier) sendQuery(k question, label Label, tag uint64, m *mplspm.Message) {
	c := q.config
	index, class := slices.Index(c.Synonyms(), label), c.TrafficClass.Value
	m.Channel, m.QTF = questionChannels[k], q.format()
	m.Session = (q.sessionBase<<indexBits|uint32(index))<<questionBits | uint32(k)
	m.ClassSpecific, m.DS = c.TrafficClass.Known || !k.counts(), class<<classShift
	if !m.ClassSpecific {
		class = lastTrafficClass // no worse than any class that it counts
	}
	tlvs := mplspm.TLVs{
		HasSFL: true, SFL: mplspm.SFL{Index: uint8(index), Label: uint32(label), FEC: c.FEC},
		Raw: []mplspm.RawTLV{
			{Type: mplspm.Experimental, Value: extensionMagic},
			{Type: mplspm.EchoedPadding, Value: binary.BigEndian.AppendUint64(nil, tag)},
		},
	}
	if c.ReturnTo.Addr().IsValid() {
		m.Code, tlvs.UDPReturn = mplspm.OutOfBandResponse, []netip.AddrPort{c.ReturnTo}
	}
	packet, err := pack(slices.Concat(c.LSP, []Label{label}), class, m, &tlvs)
	q.check(err)
	if err == nil {
		q.send(query{packet, tag})
	}
}

// sent takes the outcome of sending a query.
func (q *querier) sent(tag uint64, at gach.Stamp, err error) {
	q.sendErr = err
	if s := q.findSample(tag); s != nil && err == nil {
		s.sent = at
		q.closeAnswered()
	}
}

func (q *querier) findSample(tag uint64) *delaySample {
	for _, b := range q.batches {
		if b.sample.asked && b.sample.tag == tag {
			return &b.sample
		}
	}
	return nil
}

// sessionOf reports false if a bare message is not in one of the present sessions.
func (q *querier) sessionOf(message []byte) (question, Label, bool) {
	var header mplspm.Message
	_ = header.Decode(mplspm.Delay, message) // every channel type begins alike, and a failure leaves Response unset
	k, index := question(header.Session%(1<<questionBits)), int(header.Session>>questionBits%(1<<indexBits))
	synonyms := q.config.Synonyms()
	if !header.Response || header.Session>>(questionBits+indexBits) != q.sessionBase || k >= questionCount || index >= len(synonyms) {
		return 0, 0, false
	}
	return k, synonyms[index], true
}

// receive takes a bare response, and keeps it.
func (q *querier) receive(message []byte, arrived gach.Stamp, now time.Time) {
	q.now = now
	q.checkTimetable()
	k, label, ok := q.sessionOf(message)
	if !ok {
		return
	}
	var a answer
	var tlvs mplspm.TLVs
	err := a.Decode(questionChannels[k], message)
	if !a.Code.IsError() && (err != nil || tlvs.Decode(a.TLVs) != nil) {
		a.Code = mplspm.InvalidMessage
	}
	if a.Code.IsError() {
		q.refuse(k, a.Code)
		return
	}
	padding, _ := tlvs.Find(mplspm.EchoedPadding)
	if len(padding) != binary.Size(uint64(0)) {
		return
	}
	a.egress = findEgressState(&tlvs)
	tag := binary.BigEndian.Uint64(padding)
	if t := q.latest[label]; t.tag == tag && t.asked && q.atRest(t, q.arrivalTime(arrived)) && t.wants[k] {
		q.accept(t, k, &a)
	} else if k.counts() && a.Code == mplspm.Success {
		q.ledger.misses = 0 // the answer is too late to use, but the egress is alive and swaps back
	} else if s := q.findSample(tag); s != nil && k == askDelay && s.answer == nil && a.Code == mplspm.Success {
		s.answer, s.returned, s.stepped = &a, arrived, q.clock.State().Steps != s.clock.Steps
	}
	q.closeAnswered()
}

// arrivalTime goes by the kernel, as a response may have waited for this process.
func (q *querier) arrivalTime(arrived gach.Stamp) time.Time {
	if !arrived.Kernel {
		return q.now
	}
	return q.now.Add(-max(q.now.Round(0).Sub(arrived.At), 0))
}

func (q *querier) accept(t *turn, k question, a *answer) {
	q.hear()
	switch {
	case a.Code == mplspm.DataResetOccurred && k.counts() && q.probe == nil:
		q.abandonRestarted()
	case a.Code != mplspm.Success || t.answers[k] != nil:
	case k.counts() && (a.Octets != (k == askOctets) || a.ClassSpecific != q.config.TrafficClass.Known):
		q.refuse(k, mplspm.ProtocolError)
	default:
		t.answers[k] = a
	}
}

// refuse ends a session. Only loss is needed for the others to go on.
func (q *querier) refuse(k question, code mplspm.ControlCode) {
	r := refusal{code, q.now.Add(refusalPeriods * q.config.period())}
	if k.counts() {
		q.abandonRefused(r)
		return
	}
	if q.refusals[k].code != code {
		q.log.Warn(r.reason(), "channel", channelTypes[questionChannels[k]])
	}
	q.refusals[k] = r
	for _, t := range q.latest {
		t.wants[k] = false
	}
	q.closeAnswered()
}
