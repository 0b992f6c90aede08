package daemon

import (
	"fmt"
	"maps"
	"testing"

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
	service := serviceOf[*sflService](p)
	before := maps.Collect(service.ends.All())
	p.reloadWith(t, sflSection("moved", "ingress", 60)+out+in+"warning = 'loss=1%'")
	after := maps.Collect(service.ends.All())
	if len(after) != 3 || after["in"] != before["in"] || after["out"] != before["out"] || after["moved"] == before["moved"] {
		t.Errorf("the sections were %v, and are %v", before, after)
	}
	labtest.Eventually(t, "three down sections", func() bool { return p.flowsWith(report.Down) == 3 })
	if e := service.egresses(); len(e) != 1 || e[0].Name != "out" || e[0].Up {
		t.Errorf("the egresses are %+v", e)
	}
	labtest.Check(t, p.stopped())
	if left := p.board.Stats().Flows; left != 0 {
		t.Errorf("%d flows are left", left)
	}
}
