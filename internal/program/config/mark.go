package config

import (
	"errors"
	"maps"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/mark"
)

const markTitle = "[[mark]]"

// markSection is a [[mark]] as it is read.
type markSection struct {
	mark.Flow
	// readShare is the read delay as a part of the period, which may come after it.
	readShare float64
}

func (m *markSection) fields(selector *Selector) fields {
	interfaces := each(one(addText(&m.Interfaces)))
	known := fields{
		"id":         one(SetNumber(&m.ID, math.MaxUint32)),
		"role":       one(SetParsed(&m.Role)),
		"interface":  interfaces,
		"interfaces": interfaces,
		"hop":        one(SetNumber(&m.Hop, math.MaxUint8)),
		"period":     one(SetDuration(&m.Period, mark.MinPeriod)),
		"read_delay": one(m.setReadDelay),
		"loss_bit":   one(SetParsed(&m.LossBit)),
		"delay":      one(SetParsed(&m.Delay)),
		"delay_bit":  one(SetParsed(&m.DelayBit)),
	}
	maps.Copy(known, selector.fields())
	return known
}

func (m *markSection) setReadDelay(text string) error {
	above, below, isShare := strings.Cut(strings.ReplaceAll(text, " ", ""), "/")
	if !isShare {
		return SetDuration(&m.ReadDelay, time.Millisecond)(text)
	}
	part, badPart := strconv.ParseUint(above, 10, 16)
	whole, badWhole := strconv.ParseUint(below, 10, 16)
	if badPart != nil || badWhole != nil || part == 0 || part >= whole {
		return errors.New("use a time such as 300ms, or a share of the period such as 1/3")
	}
	m.readShare = float64(part) / float64(whole)
	return nil
}

func readMark(table *node) (_ mark.Flow, warnings []error, err error) {
	m, selector := markSection{Flow: mark.Flow{Period: time.Second}}, NewSelector()
	if err := m.fields(selector).read(table, markTitle); err != nil {
		return m.Flow, nil, err
	}
	err = requireKeys(table, markTitle, `id = 7`, `role = "upstream"`, `src = "192.0.2.0/24"`, `dst = "198.51.100.1"`, `loss_bit = "dscp0"`)
	if err != nil {
		return m.Flow, nil, err
	}
	if m.readShare != 0 {
		m.ReadDelay = time.Duration(math.Round(m.readShare * float64(m.Period)))
	}
	flow, warnings, err := selector.read(table)
	m.Selector = inFamily(flow, flow.Src.Addr())
	return m.Flow, warnings, err
}

func (f *File) readMarks(list *node) error {
	var lines []int
	err := each(section(markTitle, func(table *node) error {
		flow, warnings, err := readMark(table)
		f.Warnings = append(f.Warnings, warnings...)
		f.Marks, lines = append(f.Marks, flow), append(lines, table.line)
		if key, value := setting.NeedsBPF(flow.LossBit.String(), flow.Delay.String()); key != "" && f.beyondNFT == nil {
			f.beyondNFT = errorAt(table.lineOf(key), "%s = %q needs eBPF, but the data plane is nft: set dataplane to auto or bpf", key, value)
		}
		return err
	}))(list)
	if err != nil {
		return err
	}
	if fault, ok := errors.AsType[*mark.FlowError](mark.ValidateFlows(f.Marks)); ok {
		return errorAt(lines[fault.Index], "%s %w", markTitle, fault)
	}
	return nil
}

func addText(to *[]string) Setter {
	return func(text string) error {
		*to = append(*to, "")
		return SetText(&(*to)[len(*to)-1])(text)
	}
}
