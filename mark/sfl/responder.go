package sfl

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/wire/mplspm"
)

// maxSessions bounds the loss sessions that a responder remembers. One that it
// forgot is told that the data was reset.
const maxSessions = 1024

// responder is the egress's protocol state. It does no I/O but to its Counter.
type responder struct {
	config  EgressConfig
	counter Counter
	clock   clock.Source
	log     *throttle.Log
	stats   *EgressStats
	isLocal func(netip.Addr) bool

	epoch    uint64
	limiter  *rate.Limiter
	sessions map[lossSession]flaws
	// timers is empty if the counter does not time packets.
	timers map[Label]*batchTimer
}

type lossSession struct {
	label Label
	id    uint32
}

// request is a query on one of our synonyms.
type request struct {
	mplspm.Message
	tlvs    mplspm.TLVs
	label   Label
	class   uint8 // of the synonym's entry, as it arrived
	arrived gach.Stamp
	inBand  bool
}

// reply starts the response, in the querier's format if that holds times.
func (q *request) reply(code mplspm.ControlCode) mplspm.Message {
	reply := q.Reply(code)
	reply.ClassSpecific = q.ClassSpecific || q.Channel == mplspm.Delay
	reply.RTF, reply.RPTF = mplspm.PTP, mplspm.PTP
	if q.QTF.IsTime() {
		reply.RTF = q.QTF
	}
	return reply
}

// reclassed reports whether the path rewrites the class that a loss query asks about,
// so that all its packets would read as lost. Only our own querier is known to ask
// in that very class.
func (q *request) reclassed() bool {
	_, ours := findExtension(&q.tlvs)
	return ours && q.Channel == mplspm.DirectLoss && q.ClassSpecific && q.class != q.DS>>classShift
}

// response goes to an address in UDP, or else in-band.
type response struct {
	packet mplspm.Packet
	to     netip.AddrPort
}

func newResponder(config EgressConfig, host Host, counter Counter, timed bool, stats *EgressStats) (*responder, error) {
	config.MaxRate = cmp.Or(config.MaxRate, DefaultMaxRate)
	r := &responder{
		config: config, counter: counter, clock: host.Clock, log: throttle.New(host.Logger), stats: stats,
		epoch:    rand.Uint64() | 1,
		limiter:  rate.NewLimiter(rate.Limit(config.MaxRate), config.MaxRate),
		sessions: make(map[lossSession]flaws),
		timers:   make(map[Label]*batchTimer),
	}
	if !timed {
		return r, nil
	}
	for _, label := range config.Synonyms() {
		timer := &batchTimer{counter: counter, label: label, timing: Timing{SampleGap: config.sampleGap()}}
		if err := timer.rearm(); err != nil {
			return nil, err
		}
		r.timers[label] = timer
	}
	return r, nil
}

// answer reports false if the packet gets no response.
func (r *responder) answer(in gach.Received, now time.Time) (response, bool) {
	q, code, ok := r.read(in)
	if !ok {
		return response{}, false
	}
	to, code, ok := r.returnPath(q, code)
	if !ok {
		r.stats.Forbidden.Add(1)
		r.log.Warn("a query's response may not go where it asks: see return_to, and next_hop for in-band responses",
			"label", q.label, "asked", q.tlvs.UDPReturn)
		return response{}, false
	}
	if !r.limiter.AllowN(now, 1) {
		r.stats.Limited.Add(1)
		r.log.Warn("queries come faster than max_rate", "max_rate", r.config.MaxRate)
		return response{}, false
	}
	q.inBand = !to.IsValid()
	reply := q.reply(code)
	var counted flaws
	if code == mplspm.Success {
		reply.Code = r.objection(q)
	}
	if reply.Code == mplspm.Success {
		counted = r.measure(q, &reply, now)
	}
	packet, err := r.encode(q, &reply, counted)
	if err != nil {
		r.stats.Malformed.Add(1)
		return response{}, false
	}
	r.stats.Answered.Add(1)
	if reply.Code.IsError() {
		r.stats.Refused.Add(1)
	}
	return response{packet, to}, true
}

// read reports false for a packet that is not a query for us to answer.
func (r *responder) read(in gach.Received) (*request, mplspm.ControlCode, bool) {
	if len(in.Stack) == 0 {
		return nil, 0, false
	}
	synonym := in.Stack[len(in.Stack)-1]
	q := &request{label: Label(synonym.Label), class: synonym.TrafficClass, arrived: in.Stamp}
	if !slices.Contains(r.config.Synonyms(), q.label) {
		return nil, 0, false
	}
	// RFC 5586 has a node discard a channel type that it does not handle.
	if channel, ok := channelTypes[in.Channel]; !ok || !r.config.uses(channel) {
		r.stats.Unsupported.Add(1)
		return nil, 0, false
	}
	err := q.Decode(in.Channel, in.Message)
	code, answerable := mplspm.ResponseCode(cmp.Or(err, q.tlvs.Decode(q.TLVs)))
	if !answerable {
		r.stats.Malformed.Add(1)
	}
	return q, code, answerable && !q.Response && q.Code != mplspm.NoResponse
}

// returnPath gives no address for an in-band response, and reports false if no path is allowed.
func (r *responder) returnPath(q *request, code mplspm.ControlCode) (netip.AddrPort, mplspm.ControlCode, bool) {
	if q.Code != mplspm.InBandResponse && len(q.tlvs.UDPReturn) > 0 {
		for _, to := range q.tlvs.UDPReturn {
			allows := func(p netip.Prefix) bool { return p.Contains(to.Addr()) }
			if to.Port() != 0 && unicast(to.Addr()) && slices.ContainsFunc(r.config.ReturnTo, allows) {
				return to, code, true
			}
		}
		return netip.AddrPort{}, code, false
	}
	if q.Code == mplspm.OutOfBandResponse && code == mplspm.Success {
		code = mplspm.InvalidMessage
	}
	return netip.AddrPort{}, code, r.config.NextHop.IsValid()
}

// objection returns Success if the query's TLVs can be honoured.
func (r *responder) objection(q *request) mplspm.ControlCode {
	switch t := &q.tlvs; {
	case t.Loopback:
		return mplspm.UnsupportedMandatoryTLV
	case t.ReturnAddress.IsValid() && len(t.UDPReturn) > 0:
		return mplspm.InvalidMessage
	case t.Destination.IsValid() && !r.isLocal(t.Destination):
		return mplspm.InvalidDestination
	case t.HasSFL && Label(t.SFL.Label) != q.label, q.reclassed():
		return mplspm.ConnectionMismatch
	case t.QueryInterval > 0 && t.QueryInterval < r.shortestInterval():
		return mplspm.UnsupportedQueryInterval
	}
	return mplspm.Success
}

// shortestInterval is that of MaxRate, rounded up to the TLV's milliseconds.
func (r *responder) shortestInterval() time.Duration {
	return ((time.Second - 1) / time.Duration(r.config.MaxRate)).Truncate(time.Millisecond) + time.Millisecond
}

// measure fills in the results, or changes the reply's code.
func (r *responder) measure(q *request, reply *mplspm.Message, now time.Time) (counted flaws) {
	var err error
	switch timer := r.timers[q.label]; {
	case q.Channel == mplspm.DirectLoss:
		counted, err = r.count(q, reply)
	case q.Channel == mplspm.Delay:
		reply.Timestamps[3] = encodeTime(reply.RTF, q.arrived.At)
		if q.inBand {
			reply.Timestamps[0] = encodeTime(reply.RTF, now)
		}
	case timer == nil:
		reply.Code = mplspm.ResourceUnavailable
	default:
		err = timer.describe(q, reply)
	}
	if err != nil {
		r.log.Warn("cannot read the data plane", "label", q.label, "error", err)
		reply.Code = mplspm.ResourceTemporarilyUnavailable
	}
	return counted
}

func (r *responder) count(q *request, reply *mplspm.Message) (flaws, error) {
	reading, err := r.counter.Read(q.label)
	if err != nil {
		return flaws{}, err
	}
	count := reading.allClasses()
	if q.ClassSpecific {
		count = reading.Classes[q.DS>>classShift]
	}
	reply.Counters[3] = count.Packets
	if q.Octets {
		reply.Counters[3] = count.Octets
	}
	if !q.Extended {
		reply.Counters[3] = uint64(uint32(reply.Counters[3]))
	}

	// A querier that cannot read our egressState has no other way to learn of a flaw.
	session := lossSession{q.label, q.Session}
	before, seen := r.sessions[session]
	if _, ours := findExtension(&q.tlvs); !seen || !ours && before != reading.flaws() {
		reply.Code = mplspm.DataResetOccurred
	}
	if !seen && len(r.sessions) >= maxSessions {
		for other := range r.sessions {
			delete(r.sessions, other)
			break
		}
	}
	r.sessions[session] = reading.flaws()
	return reading.flaws(), nil
}

func (r *responder) encode(q *request, reply *mplspm.Message, counted flaws) (mplspm.Packet, error) {
	tlvs := mplspm.TLVs{SFL: q.tlvs.SFL, HasSFL: q.tlvs.HasSFL}
	if q.tlvs.HasQueryInterval && q.tlvs.QueryInterval < r.shortestInterval() {
		tlvs.QueryInterval, tlvs.HasQueryInterval = r.shortestInterval(), true
	}
	for _, raw := range q.tlvs.Raw {
		if raw.Type == mplspm.EchoedPadding {
			tlvs.Raw = append(tlvs.Raw, raw)
		}
	}
	if _, asked := findExtension(&q.tlvs); asked {
		tlvs.Raw = append(tlvs.Raw, egressState{
			Epoch: r.epoch, Flaws: counted, Clock: timing.Told(r.clock.State()),
			UserTimestamp: !q.arrived.Kernel, Sampled: r.config.Sampled,
		}.tlv())
	}
	return pack(r.config.LSP, q.DS>>classShift, reply, &tlvs)
}

// pack puts a message and its TLVs under labels.
func pack(labels []Label, class uint8, m *mplspm.Message, tlvs *mplspm.TLVs) (packet mplspm.Packet, err error) {
	const ttl = 255
	for _, label := range labels {
		packet.Stack = append(packet.Stack, mplspm.Entry{Label: uint32(label), TrafficClass: class, TTL: ttl})
	}
	m.TLVs, err = tlvs.AppendBinary(nil)
	if err != nil {
		return packet, err
	}
	packet.Channel = m.Channel
	packet.Message, err = m.AppendBinary(nil)
	return packet, err
}
