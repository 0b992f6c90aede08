package output

import (
	"bytes"
	"encoding/json"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/flowpm/flowpm/report"
)

// intervalEncoder writes the same bytes as encoding/json, and for a usual interval
// allocates nothing. The library would cost a daemon more than the measuring does, as it
// builds and then checks each Optional apart.
//
// It finds the fields by their tags, so a new one needs no change here. A value that has
// no short cut is left to the library.
type intervalEncoder struct {
	// current is the interval being written, which the members point into.
	current report.Interval
	members []member
	line    []byte

	library    *json.Encoder
	libraryOut bytes.Buffer
}

// member is one field of the JSON object.
type member struct {
	// prefix is the comma, the quoted name and the colon.
	prefix              string
	value               reflect.Value
	pointer             any
	omitEmpty, omitZero bool
}

func newIntervalEncoder() *intervalEncoder {
	e := new(intervalEncoder)
	e.library = newEncoder(&e.libraryOut)
	record := reflect.ValueOf(&e.current).Elem()
	for _, field := range reflect.VisibleFields(record.Type()) {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if field.Anonymous || !field.IsExported() || name == "-" {
			continue
		}
		value := record.FieldByIndex(field.Index)
		e.members = append(e.members, member{
			prefix: `,"` + name + `":`, value: value, pointer: value.Addr().Interface(),
			omitEmpty: options == "omitempty", omitZero: options == "omitzero",
		})
	}
	return e
}

// encode returns a line that is valid until the next call.
func (e *intervalEncoder) encode(iv *report.Interval) ([]byte, error) {
	e.current = *iv
	e.line = append(e.line[:0], `{"type":"interval"`...)
	for i := range e.members {
		m := &e.members[i]
		if m.omitted() {
			continue
		}
		e.line = append(e.line, m.prefix...)
		if e.appendQuickly(m) {
			continue
		}
		e.libraryOut.Reset()
		if err := e.library.Encode(m.pointer); err != nil {
			return nil, err
		}
		e.line = append(e.line, bytes.TrimSpace(e.libraryOut.Bytes())...)
	}
	e.line = append(e.line, "}\n"...)
	return e.line, nil
}

func (m *member) omitted() bool {
	if m.omitEmpty && m.value.Kind() == reflect.Slice {
		return m.value.Len() == 0
	}
	return (m.omitEmpty || m.omitZero) && m.value.IsZero()
}

// appendQuickly reports false, and appends nothing, if the value has no short cut.
func (e *intervalEncoder) appendQuickly(m *member) bool {
	switch v := m.pointer.(type) {
	case *report.Optional[int64]:
		return e.appendNullUnless(v.Known) || e.appendInteger(v.Value)
	case *report.Optional[time.Duration]:
		return e.appendNullUnless(v.Known) || e.appendInteger(int64(v.Value))
	case *report.Optional[uint32]:
		return e.appendNullUnless(v.Known) || e.appendInteger(int64(v.Value))
	case *report.Optional[float64]:
		return e.appendNullUnless(v.Known) || e.appendFloat(v.Value)
	case *report.Optional[string]:
		return e.appendNullUnless(v.Known) || e.appendText(v.Value)
	case *report.Optional[report.Basis]:
		return e.appendNullUnless(v.Known) || e.appendText(string(v.Value))
	case *string, *report.Method, *report.Direction, *report.Status:
		return e.appendText(m.value.String())
	case *bool:
		e.line = strconv.AppendBool(e.line, *v)
		return true
	case *time.Time:
		return e.appendTime(*v)
	}
	return false
}

func (e *intervalEncoder) appendNullUnless(known bool) bool {
	if !known {
		e.line = append(e.line, "null"...)
	}
	return !known
}

func (e *intervalEncoder) appendInteger(n int64) bool {
	e.line = strconv.AppendInt(e.line, n, 10)
	return true
}

// appendFloat takes the numbers that the library writes with no exponent.
func (e *intervalEncoder) appendFloat(f float64) bool {
	plain := f == 0 || math.Abs(f) >= 1e-6 && math.Abs(f) < 1e21
	if plain {
		e.line = strconv.AppendFloat(e.line, f, 'f', -1, 64)
	}
	return plain
}

// appendText takes the strings in which the library escapes nothing.
func (e *intervalEncoder) appendText(text string) bool {
	for _, r := range text {
		if r < ' ' || r == '"' || r == '\\' || r == utf8.RuneError || r == '\u2028' || r == '\u2029' {
			return false
		}
	}
	e.line = append(append(append(e.line, '"'), text...), '"')
	return true
}

func (e *intervalEncoder) appendTime(t time.Time) bool {
	line, err := t.AppendText(append(e.line, '"'))
	if err != nil {
		return false
	}
	e.line = line
	e.line = append(e.line, '"')
	return true
}
