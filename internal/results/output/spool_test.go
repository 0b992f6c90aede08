package output

import (
	"fmt"
	"io"
	"log/slog"
	"testing"
	"testing/synctest"
)

var quiet = slog.New(slog.DiscardHandler)

func TestABlockedReaderLosesWholeLinesAndTheyAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		s := NewSpool(w, 40, quiet)
		for i := range 100 {
			fmt.Fprintf(s, "%03d\n", i)
			synctest.Wait()
		}
		go func() { s.Close(); w.Close() }()
		// One line is being written, and ten fit in the queue.
		got, _ := io.ReadAll(r)
		if want := "000\n001\n002\n003\n004\n005\n006\n007\n008\n009\n010\n"; string(got) != want || s.dropped.Load() != 89 {
			t.Errorf("got %q with %d dropped", got, s.dropped.Load())
		}
	})
}

func TestAStopDoesNotWaitForAReaderThatTakesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		s := NewSpool(w, 40, quiet)
		for range 3 {
			fmt.Fprintln(s, "line")
			synctest.Wait()
		}
		s.Close()
		r.Close()
		synctest.Wait()
		if s.dropped.Load() != 3 {
			t.Errorf("%d lines count as dropped, want 3", s.dropped.Load())
		}
	})
}
