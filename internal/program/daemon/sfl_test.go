package daemon

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func sflSection(name, role string, label int) string {
	const text = "[[sfl]]\nname = '%s'\nrole = '%s'\ninterface = 'absent0'\nlabel = %d\nloss_labels = [%[3]d1, %[3]d2]\nnext_hop = '127.0.0.1'\n"
	return fmt.Sprintf(text, name, role, label)
}

func TestSectionsThatCannotStartAreDownAndAReloadKeepsTheUnchanged(t *testing.T) {
	in, out := sflSection("in", "ingress", 20), sflSection("out", "egress", 30)
	p := start(t, out+in+sflSection("moved", "ingress", 40)+sflSection("gone", "egress", 50), new(idleMeter), SFL)
	labtest.Eventually(t, "four down sections", func() bool { return p.flowsWith(report.Down) == 4 })
	service := p.services[0].(*sflService)
	before := *service.ends.Load()
	p.reloadWith(t, sflSection("moved", "ingress", 60)+out+in+"warning = 'loss=1%'")
	after := *service.ends.Load()
	if len(after) != 3 || after["in"] != before["in"] || after["out"] != before["out"] || after["moved"] == before["moved"] {
		t.Errorf("the sections were %v, and are %v", before, after)
	}
	labtest.Eventually(t, "three down sections", func() bool { return p.flowsWith(report.Down) == 3 })
	if e := service.egresses(); len(e) != 1 || e[0].Name != "out" || e[0].Up {
		t.Errorf("the egresses are %+v", e)
	}
	labtest.Check(t, p.stopped())
	if left := p.results.board.Stats().Flows; left != 0 {
		t.Errorf("%d flows are left", left)
	}
}

func TestTheTextHasEachDelayBatch(t *testing.T) {
	var out bytes.Buffer
	ms := report.Some(time.Millisecond)
	labtest.Check(t, newJournal(&out, true).Interval(report.Interval{Method: report.SFL, DelayBatches: []report.DelayBatch{
		{Label: 21, GapMax: ms, GapBuckets: []report.GapBucket{{UpTo: ms, Gaps: 7}, {Gaps: 2}}},
		{Label: 22, MeanDelay: ms},
	}}))
	const want = " batch1.label=21 batch1.gap_max=1ms batch1.gap_buckets=1ms:7,more:2 batch2.label=22 batch2.mean_delay=1ms\n"
	if !strings.HasSuffix(out.String(), want) {
		t.Errorf("got %s", &out)
	}
}
