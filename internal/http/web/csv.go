package web

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"
)

// A column is a JSON field's name, or "object.field". New ones go at the end of their table.
var (
	lossColumns = strings.Fields(`sent_packets received_packets lost_packets sent_bytes received_bytes lost_bytes
		sent_payload_bytes received_payload_bytes lost_payload_bytes loss_ratio loss_basis duration_ns throughput_bps`)
	intervalColumns = slices.Concat(strings.Fields("time method flow direction status reason"), lossColumns,
		strings.Fields("delay_ns clock_error_ns delay_reason raw_delay_ns ipdv_ns pdv_ns rtt_ns period_number segments send_queue_ns translated"))
	alarmColumns  = strings.Fields("time method flow direction metric severity state value threshold reason")
	reportColumns = slices.Concat(strings.Fields("method flow direction from to intervals"), lossColumns,
		strings.Fields("availability not_measured_share measured_ns available_ns unavailable_ns not_measured_ns"),
		distributionColumns("delay", "rtt", "pdv", "abs_ipdv"), []string{"by_basis", "segments"})
)

func distributionColumns(objects ...string) (columns []string) {
	for _, object := range objects {
		for _, field := range []string{"samples", "min_ns", "mean_ns", "p50_ns", "p95_ns", "p99_ns", "max_ns"} {
			columns = append(columns, object+"."+field)
		}
	}
	return columns
}

// serveCSV sends every page unless a limit is given: a spreadsheet would not show that more were to come.
func (l listing[T]) serveCSV(w http.ResponseWriter, r *http.Request, request pastRequest) {
	whole := !request.values.Has("limit")
	if whole {
		request.Limit = maxLimit
	}
	page, err := l.fetch(r.Context(), request.Query)
	if err != nil {
		writeStoreError(w, err)
		return
	}
	if !whole && page.Next != "" {
		request.values.Del("after")
		request.values.Set("next", request.cursorTo(page.Next).Value)
		// The link is relative, since a proxy may serve us under a path of its own.
		w.Header().Set("Link", fmt.Sprintf(`<%s?%s>; rel="next"`, path.Base(r.URL.Path), request.values.Encode()))
	}
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", fmt.Sprintf(`attachment; filename="flowpm-%s.csv"`, l.name))
	fmt.Fprintln(w, strings.ReplaceAll(strings.Join(l.columns, ","), ".", "_"))
	out := csv.NewWriter(w)
	err = writeRows(out, l.columns, page.Items)
	for err == nil && whole && page.Next != "" {
		request.After = page.Next
		page, err = l.fetch(r.Context(), request.Query)
		if err == nil {
			err = writeRows(out, l.columns, page.Items)
		}
	}
	if err != nil {
		panic(http.ErrAbortHandler) // breaks the connection, so that a part never passes for the whole
	}
}

// writeRows goes by way of JSON, so that both formats have the same names and values.
func writeRows[T any](out *csv.Writer, columns []string, items []T) error {
	row := make([]string, len(columns))
	for _, item := range items {
		text, err := json.Marshal(item)
		if err != nil {
			return err
		}
		fields := fieldsOf(text)
		for i, column := range columns {
			name, inner, nested := strings.Cut(column, ".")
			value := fields[name]
			if nested {
				value = fieldsOf(value)[inner]
			}
			row[i] = cell(value)
		}
		if err := out.Write(row); err != nil {
			return err
		}
	}
	out.Flush()
	return out.Error()
}

// fieldsOf gives none for what is not an object.
func fieldsOf(object json.RawMessage) (fields map[string]json.RawMessage) {
	_ = json.Unmarshal(object, &fields)
	return fields
}

// cell is empty for an unknown value. An apostrophe goes before text that a
// spreadsheet would run as a formula, even after trimming its spaces.
func cell(value json.RawMessage) string {
	var text string // null leaves it empty
	if json.Unmarshal(value, &text) != nil {
		return string(value)
	}
	if strings.IndexAny(strings.TrimLeft(text, " "), "=+-@\t\r\n") == 0 {
		return "'" + text
	}
	return text
}
