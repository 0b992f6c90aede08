package config

import (
	"cmp"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/setting"
)

const historyTitle = "[history]"

// History says where results are kept. Path is empty if they are not.
type History struct {
	Path string
	Keep setting.Retention
}

func (h *History) fields() fields {
	return fields{
		"path":           fileName(&h.Path),
		"keep_intervals": one(setAge(&h.Keep.Intervals)),
		"keep_minutes":   one(setAge(&h.Keep.Minutes)),
		"keep_hours":     one(setAge(&h.Keep.Hours)),
	}
}

func (h *History) read(table *node) error {
	if err := h.fields().read(table, historyTitle); err != nil {
		return err
	}
	// A default gives way to the keys that are set.
	keep, usual := &h.Keep, setting.DefaultRetention
	keep.Intervals = cmp.Or(keep.Intervals, min(usual.Intervals, cmp.Or(keep.Minutes, keep.Hours, usual.Intervals)))
	keep.Minutes = cmp.Or(keep.Minutes, min(max(usual.Minutes, keep.Intervals), cmp.Or(keep.Hours, maxAge)))
	keep.Hours = cmp.Or(keep.Hours, max(usual.Hours, keep.Minutes))
	if keep.Intervals > keep.Minutes || keep.Minutes > keep.Hours {
		return errorAt(table.lineOf("keep_hours", "keep_minutes"),
			"a roll-up must last as long as what it sums: keep_intervals, keep_minutes and keep_hours may not decrease in that order")
	}
	return requireKeys(table, historyTitle, `path = "/var/lib/flowpm/history.db"`)
}

const maxAge = 36500 * 24 * time.Hour

// setAge takes days too. It wants a unit, since "30" taken as seconds would delete a history.
func setAge(to *time.Duration) Setter {
	return func(text string) (err error) {
		text = strings.ToLower(unitGap.ReplaceAllString(text, "$1$2"))
		if number, inDays := strings.CutSuffix(text, "d"); inDays {
			var days uint64
			days, err = strconv.ParseUint(number, 10, 16)
			*to = time.Duration(days) * 24 * time.Hour
		} else {
			*to, err = time.ParseDuration(text)
		}
		if err != nil || *to < time.Hour || *to > maxAge {
			return errors.New("use a time from 1h to 36500d, such as 36h or 30d")
		}
		return nil
	}
}
