package e2e

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestTheHistoryOutlivesSIGKILL(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	path := filepath.Join(t.TempDir(), "history.db")
	text := fmt.Sprintf("[history]\npath = %q\n", path) + flowTo(r.addr(r.B), "kept")
	served := func() []string {
		var page struct{ Intervals []json.RawMessage }
		r.check(json.Unmarshal([]byte(r.daemonPage(r.A, "/api/v1/intervals?flow=kept&limit=1000")), &page))
		var records []string
		for _, record := range page.Intervals {
			records = append(records, string(record))
		}
		return records
	}
	var before []string
	for range 3 {
		s := r.serveFlows(text, "--http", daemonHTTP)
		after := served()
		labtest.WantText(t, strings.Join(after, "\n"), before...)
		labtest.Eventually(t, "more intervals", func() bool { before = served(); return len(before) > len(after) })
		s.Kill()
		labtest.WantText(t, s.Stdout(), before[len(before)-1])
	}
}
