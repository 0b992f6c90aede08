package live

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/report"
)

func TestPackingKeepsEveryField(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var k packer
	var p packed
	// Enough are drawn for some to have every phrase, and no two alike.
	for range 2000 {
		var iv report.Interval
		specimen.Fill(random, &iv)
		k.pack(&p, iv)
		if got := k.unpack(&p, record.KeyOf(&iv)); !reflect.DeepEqual(got, iv) {
			t.Fatalf("got %+v, want %+v", got, iv)
		}
	}
}
