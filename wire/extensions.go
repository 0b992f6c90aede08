package wire

import (
	"fmt"
	"net/netip"
	"time"
)

// Extension is the type of a TLV that follows a packet's fixed part.
type Extension uint8

// The extensions, named after the fields of Extensions that hold them.
const (
	ExtOffer      Extension = 1
	ExtAddresses  Extension = 2
	ExtAnswer     Extension = 3
	ExtReflection Extension = 4
	ExtRelay      Extension = 5
	ExtSession    Extension = 6
	// Type 7 is the signature.
	ExtSelector       Extension = 8
	ExtReceiverDetail Extension = 9
	ExtSenderDetail   Extension = 10

	extPadding Extension = 0 // ends the list
	extLast              = ExtSenderDetail
)

// Extensions holds a packet's TLVs. A field is sent only after With names it.
type Extensions struct {
	present uint16

	Offer      Offer      // ACT
	Addresses  Addresses  // ACT
	Answer     Answer     // ACT-ACK
	Reflection Reflection // BR
	Relay      Relay      // BR that a Responder passes back to the Initiator
	Session    Session    // any

	Selector       Selector // ACT
	ReceiverDetail Detail   // BR, beside Reflection
	SenderDetail   Detail   // BR, beside Relay
}

// With marks an extension as present.
func (e *Extensions) With(ext Extension) { e.present |= 1 << ext }

// Has reports whether an extension is present.
func (e *Extensions) Has(ext Extension) bool { return e.present&(1<<ext) != 0 }

// Offer says that the Initiator speaks the extensions.
type Offer struct {
	// Nonce is drawn for each activation, and Attempt rises with each ACT.
	Nonce, Attempt uint64
	// Interval is the mean or least time between FM packets.
	Interval time.Duration
	// Reverse makes the Responder the sending end. The flow is written as it travels.
	Reverse bool
	// Prompt asks the Responder of a reverse session for the FM numbered Session.Seq.
	Prompt bool
	// From and To are the packet's endpoints as sent, which reveal NAT.
	From, To netip.AddrPort
}

// Addresses are those of an IPv6 flow.
type Addresses struct{ Src, Dst netip.Addr }

// Answer replies to the Offer with the same Nonce and Attempt.
type Answer struct {
	Nonce, Attempt uint64
	// Interval is the offered one, or a longer one that the Initiator must obey.
	Interval time.Duration
	// Challenge asks for the ACT again, with this packet's Session.ID.
	Challenge bool
	// OwnsFlowAddress: the Responder also listens on its end's address of the flow.
	OwnsFlowAddress bool
	// Translated: the ACT did not arrive with the endpoints that it was sent with.
	Translated bool
	// Uncounted: translation defeats the selector, so the Responder only times FMs.
	Uncounted bool
	Refusal   Refusal
	// Selectors: the Responder knows BySelector, and follows NAT.
	Selectors bool
	// FlowTranslated: the Responder counts the flow under the addresses that NAT gave the ACT.
	FlowTranslated bool
	// SharedAddress: other hosts' packets may have those addresses too.
	SharedAddress bool
}

// Refusal says why an ACT was refused.
type Refusal uint8

// The reasons. Others may be added.
const (
	RefusedUnspecified Refusal = iota
	RefusedBadFlow
	RefusedNotAllowed
	RefusedSourceLimit
	RefusedSessionLimit
	RefusedDataPlaneLimit
	RefusedDataPlaneError
	RefusedKey
)

// Observation is what one end knew as an FM passed it.
type Observation struct {
	Packets, Bytes, PayloadBytes uint64
	Boundary                     Boundary
	// SizeClass is the bit length of the largest UDP payload; 0 if unknown.
	SizeClass uint8
	// Aggregates: a counted packet may be several on the wire.
	Aggregates bool
	// UserTimestamp: the kernel gave no timestamp for the FM.
	UserTimestamp bool
	// These count the FMs before which the meter saw fragments, IP options or a
	// fast path. They are totals, so that a lost BR hides nothing.
	Fragments, IPOptions, Bypass uint16

	// ClockSync is 0 if nothing vouches for the clock, 1 if a time service
	// does, within ClockError, and 2 if the operator does. With a ClockError
	// above 0, 2 is a time service that gives no bound.
	ClockSync uint8
	// ClockOffset, added to this end's timestamps, gives true time.
	ClockOffset, ClockError time.Duration
	ClockSteps              uint32
}

// Boundary says how closely an Observation's counts follow its FM.
type Boundary uint8

// The boundaries, from best to worst.
const (
	BoundaryExact   Boundary = iota // as close as the meter can come
	BoundaryInexact                 // read just after the FM, instead of cut by it
	BoundaryUnknown                 // read too late, or not at all
)

// Reflection is the receiving end's account of an FM.
type Reflection struct {
	Observation
	// Turnaround runs from the FM's arrival to the BR's departure.
	Turnaround time.Duration
	// DSCP is the one that the FM arrived with.
	DSCP uint8
	// Overtaken: a later FM arrived before this one.
	Overtaken bool
	// ReorderedFMs and DuplicateFMs are totals for the session (RFC 4737).
	ReorderedFMs, DuplicateFMs uint32
}

// Relay is the sending end's account of an FM. With it, the BR's FMsTimestamp
// is the FM's true time of departure.
type Relay struct {
	Observation
	RTT time.Duration
	// Stepped: the sending end's clock jumped during the exchange.
	Stepped bool
}

// Session ties a packet to one activation, and numbers FMs without a wrap.
type Session struct{ ID, Seq uint64 }

func (e *Extensions) appendExtensions(b []byte) []byte {
	for ext := ExtOffer; ext <= extLast; ext++ {
		if !e.Has(ext) {
			continue
		}
		c := cursor{buf: append(b, uint8(ext), 0)}
		e.extensionFields(ext, &c)
		c.buf[len(b)+1] = uint8(len(c.buf) - len(b) - 2)
		b = c.buf
	}
	return b
}

// parseExtensions skips unknown types, and bytes past a value's known fields.
func (e *Extensions) parseExtensions(b []byte) error {
	for len(b) > 0 && Extension(b[0]) != extPadding {
		ext := Extension(b[0])
		if len(b) < 2 || len(b) < 2+int(b[1]) {
			return fmt.Errorf("%w: extension %d runs past the end", ErrMalformed, ext)
		}
		end := 2 + int(b[1])
		c := cursor{buf: b[2:end], reading: true}
		b = b[end:]
		if ext > extLast || ext == extSignature {
			continue
		}
		if e.Has(ext) {
			return fmt.Errorf("%w: extension %d is repeated", ErrMalformed, ext)
		}
		e.extensionFields(ext, &c)
		if c.short {
			return fmt.Errorf("%w: extension %d is too short", ErrMalformed, ext)
		}
		e.With(ext)
	}
	return nil
}

func (e *Extensions) extensionFields(ext Extension, c *cursor) {
	switch ext {
	case ExtOffer:
		e.Offer.fields(c)
	case ExtAddresses:
		c.addr16(&e.Addresses.Src)
		c.addr16(&e.Addresses.Dst)
	case ExtAnswer:
		e.Answer.fields(c)
	case ExtReflection:
		e.Reflection.fields(c)
	case ExtRelay:
		e.Relay.fields(c)
	case ExtSession:
		c.u64(&e.Session.ID)
		c.u64(&e.Session.Seq)
	case ExtSelector:
		e.Selector.fields(c)
	case ExtReceiverDetail:
		e.ReceiverDetail.fields(c)
	case ExtSenderDetail:
		e.SenderDetail.fields(c)
	}
}

func (o *Offer) fields(c *cursor) {
	c.u64(&o.Nonce)
	c.u64(&o.Attempt)
	c.duration(&o.Interval)
	c.flags(&o.Reverse, &o.Prompt)
	c.addrPort(&o.From)
	c.addrPort(&o.To)
}

func (a *Answer) fields(c *cursor) {
	c.u64(&a.Nonce)
	c.u64(&a.Attempt)
	c.duration(&a.Interval)
	c.flags(&a.Challenge, &a.OwnsFlowAddress, &a.Translated, &a.Uncounted, &a.Selectors, &a.FlowTranslated, &a.SharedAddress)
	number(c, &a.Refusal, 1)
}

func (o *Observation) fields(c *cursor) {
	c.u64(&o.Packets)
	c.u64(&o.Bytes)
	c.u64(&o.PayloadBytes)
	number(c, &o.Boundary, 1)
	c.u8(&o.SizeClass)
	c.flags(&o.Aggregates, &o.UserTimestamp)
	c.u16(&o.Fragments)
	c.u16(&o.IPOptions)
	c.u16(&o.Bypass)
	c.u8(&o.ClockSync)
	c.duration(&o.ClockOffset)
	c.duration(&o.ClockError)
	c.u32(&o.ClockSteps)
}

func (r *Reflection) fields(c *cursor) {
	r.Observation.fields(c)
	c.duration(&r.Turnaround)
	c.u8(&r.DSCP)
	c.flags(&r.Overtaken)
	c.u32(&r.ReorderedFMs)
	c.u32(&r.DuplicateFMs)
}

func (r *Relay) fields(c *cursor) {
	r.Observation.fields(c)
	c.duration(&r.RTT)
	c.flags(&r.Stepped)
}
