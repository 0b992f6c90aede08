package ipfix

// Transport chooses between RFC 7011's two sets of rules for templates.
type Transport uint8

const (
	// Stream is TCP or a file: a template must be withdrawn before it changes.
	Stream Transport = iota
	// Datagram is UDP: a new template replaces the old, and withdrawals are ignored.
	Datagram
)

// Decoder reads the messages of one transport session. P is the caller's plan
// for reading the records of a template. It is not safe for concurrent use.
type Decoder[P any] struct {
	transport Transport
	compile   func(Template) P
	store     store[P]
	// expected is the next sequence number of each domain.
	expected map[uint32]uint32

	parsed Template
	sets   []dataSet[P]
}

type dataSet[P any] struct {
	template *learned[P]
	body     []byte
}

// Message sums up a decoded message.
type Message struct {
	Header
	// Templates counts template records and withdrawals; Records, data records.
	Templates, Records int
	// UnknownSets were skipped: they have no template, or a reserved ID.
	UnknownSets int
	// OutOfSequence means that messages were lost, repeated or reordered.
	OutOfSequence bool
}

// NewDecoder returns a Decoder that calls compile once for each template, before
// its first record. compile may keep the template, but must not change it.
func NewDecoder[P any](transport Transport, compile func(Template) P) *Decoder[P] {
	return &Decoder[P]{
		transport: transport,
		compile:   compile,
		store:     store[P]{templates: map[templateKey]*learned[P]{}},
		expected:  map[uint32]uint32{},
	}
}

// Decode reads exactly one message, and calls visit for each data record in
// order. After an error it has called nothing, and the Decoder is unchanged.
func (d *Decoder[P]) Decode(message []byte, visit func(P, Record)) (Message, error) {
	defer func() { clear(d.sets); d.sets = d.sets[:0] }()
	m, err := d.check(message)
	if err != nil {
		d.store.rollBack()
		return Message{}, err
	}
	d.store.commit()
	d.followSequence(&m)
	for _, set := range d.sets {
		t := set.template
		if !t.compiled {
			t.plan, t.compiled = d.compile(t.Template), true
		}
		for body, size := set.body, t.least; len(body) >= t.least; body = body[size:] {
			if t.variable {
				size = t.measure(body)
			}
			visit(t.plan, Record{body[:size:size], &t.shape})
		}
	}
	return m, nil
}

// check walks the message, applying its templates and noting its data sets.
func (d *Decoder[P]) check(message []byte) (m Message, err error) {
	m.Header, err = ParseHeader(message)
	if err != nil {
		return m, err
	}
	if m.Length != len(message) {
		return m, malformed("its header says %d bytes, but it has %d", m.Length, len(message))
	}
	for rest := message[HeaderLength:]; len(rest) > 0 && err == nil; {
		if len(rest) < setHeaderLength {
			return m, malformed("%d bytes follow the last set", len(rest))
		}
		id, length := be.Uint16(rest), int(be.Uint16(rest[2:]))
		if length < setHeaderLength || length > len(rest) {
			return m, malformed("set %d has length %d, with %d bytes left", id, length, len(rest))
		}
		if body := rest[setHeaderLength:length]; id == templateSet || id == optionsSet {
			err = d.checkTemplates(&m, id, body)
		} else {
			err = d.checkData(&m, id, body)
		}
		rest = rest[length:]
	}
	return m, err
}

func (d *Decoder[P]) checkTemplates(m *Message, set uint16, body []byte) (err error) {
	// Exporters that align sets to 8 bytes pad with as much as a withdrawal.
	for len(body) >= 8 || len(body) >= 4 && be.Uint32(body) != 0 {
		body, err = d.parsed.parse(body, set)
		if err != nil {
			return err
		}
		m.Templates++
		if len(d.parsed.Fields) > 0 {
			if err := d.store.define(m.Domain, d.parsed, d.transport == Datagram); err != nil {
				return err
			}
		} else if d.transport == Stream {
			d.store.withdraw(m.Domain, d.parsed.ID)
		}
	}
	return nil
}

func (d *Decoder[P]) checkData(m *Message, set uint16, body []byte) error {
	t := d.store.templates[templateKey{m.Domain, set}]
	if t == nil {
		m.UnknownSets++
		return nil
	}
	n, err := t.count(body)
	if n > 0 {
		m.Records += n
		d.sets = append(d.sets, dataSet[P]{t, body})
	}
	return err
}

func (d *Decoder[P]) followSequence(m *Message) {
	expected, known := d.expected[m.Domain]
	m.OutOfSequence = known && m.Sequence != expected
	switch {
	case m.UnknownSets > 0: // their records cannot be counted
		delete(d.expected, m.Domain)
	case known || len(d.expected) < maxTemplates:
		d.expected[m.Domain] = m.Sequence + uint32(m.Records)
	}
}
