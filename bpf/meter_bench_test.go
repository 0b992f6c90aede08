package bpf

import (
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func BenchmarkLoadAndAttach(b *testing.B) {
	h := labtest.Host(b)
	for b.Loop() {
		labtest.Check(b, openMeter(b, h).Close())
	}
}

func BenchmarkCutAmong10000(b *testing.B) {
	m, opened := openMeter(b, labtest.Host(b)), make([]counters.Counter, 10000)
	var err error
	for n := range opened {
		opened[n], err = m.Open(numberedPoint(n))
		labtest.Check(b, err)
	}
	for n := 0; b.Loop() && err == nil; n++ {
		_, err = opened[n%len(opened)].Cut()
	}
	labtest.Check(b, err)
}
