// Package output prints results, for people or for programs.
package output

import (
	"encoding/json"
	"io"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// Printer prints each record with one Write, as soon as it is given. It is not
// safe for concurrent use.
type Printer interface {
	Interval(report.Interval) error
	Summary(report.Summary) error
	Alarm(sla.Alarm) error
}

// JSON returns a Printer of JSON Lines.
func JSON(w io.Writer) Printer { return jsonLines{w, newEncoder(w), newIntervalEncoder()} }

// newEncoder leaves the ">" in a flow's name as it is.
func newEncoder(w io.Writer) *json.Encoder {
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	return enc
}

type jsonLines struct {
	w         io.Writer
	enc       *json.Encoder
	intervals *intervalEncoder
}

func (j jsonLines) Interval(iv report.Interval) error {
	line, err := j.intervals.encode(&iv)
	if err == nil {
		_, err = j.w.Write(line)
	}
	return err
}

func (j jsonLines) Summary(s report.Summary) error { return j.enc.Encode(s) }
func (j jsonLines) Alarm(a sla.Alarm) error        { return j.enc.Encode(a) }
