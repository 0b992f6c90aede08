package ipfix

// Element names an Information Element.
type Element struct {
	// Enterprise is a private enterprise number, or 0 for IANA's elements.
	Enterprise uint32
	// ID is below 32768: it leaves out the enterprise bit.
	ID uint16
}

// Field is a field specifier.
type Field struct {
	Element
	// Length is in bytes, or VariableLength.
	Length uint16
}

// Template lays out the data records that bear its ID, which is 256 or more.
type Template struct {
	ID uint16
	// Scope is how many leading Fields are scope. Only options templates have any.
	Scope  uint16
	Fields []Field
}

func (t Template) set() uint16 {
	if t.Scope > 0 {
		return optionsSet
	}
	return templateSet
}

func (t Template) append(b []byte) []byte {
	b = be.AppendUint16(be.AppendUint16(b, t.ID), uint16(len(t.Fields)))
	if t.Scope > 0 {
		b = be.AppendUint16(b, t.Scope)
	}
	for _, f := range t.Fields {
		if f.Enterprise == 0 {
			b = be.AppendUint16(be.AppendUint16(b, f.ID), f.Length)
			continue
		}
		b = be.AppendUint16(be.AppendUint16(b, f.ID|enterpriseBit), f.Length)
		b = be.AppendUint32(b, f.Enterprise)
	}
	return b
}

// parse reads a template record or a withdrawal, of at least 4 bytes, and
// returns what follows it. It reuses t.Fields.
func (t *Template) parse(b []byte, set uint16) ([]byte, error) {
	*t = Template{ID: be.Uint16(b), Fields: t.Fields[:0]}
	count, b := be.Uint16(b[2:]), b[4:]
	if t.ID < firstDataSet && (count > 0 || t.ID != set) {
		return nil, malformed("template ID %d is reserved", t.ID)
	}
	if set == optionsSet && count > 0 {
		if len(b) < 2 || be.Uint16(b) == 0 || be.Uint16(b) > count {
			return nil, malformed("options template %d needs 1 to %d scope fields", t.ID, count)
		}
		t.Scope, b = be.Uint16(b), b[2:]
	}
	for range count {
		if len(b) < 4 || len(b) < 8 && be.Uint16(b)&enterpriseBit != 0 {
			return nil, malformed("template %d overruns its set", t.ID)
		}
		f := Field{Element{ID: be.Uint16(b)}, be.Uint16(b[2:])}
		b = b[4:]
		if f.ID&enterpriseBit != 0 {
			f.Element, b = Element{be.Uint32(b), f.ID &^ enterpriseBit}, b[4:]
		}
		t.Fields = append(t.Fields, f)
	}
	return b, nil
}
