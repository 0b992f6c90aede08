package live

import (
	"math/rand"
	"reflect"
	"testing"
	"testing/quick"
	"time"

	"github.com/flowpm/flowpm/report"
)

// The fields are filled by reflection, so that one that is added to Interval fails here until it is packed.
func TestPackingKeepsEveryField(t *testing.T) {
	random := rand.New(rand.NewSource(1))
	var p packed
	for i := range int64(50) {
		iv := report.Interval{Time: time.Unix(i, i)}
		for _, field := range reflect.ValueOf(&iv).Elem().Fields() {
			if field.Type() != reflect.TypeFor[time.Time]() {
				value, _ := quick.Value(field.Type(), random)
				field.Set(value)
			}
		}
		p.pack(&iv)
		if got := p.unpack(Key{iv.Method, iv.Flow, iv.Direction}); !reflect.DeepEqual(got, iv) {
			t.Fatalf("got %+v, want %+v", got, iv)
		}
	}
}
