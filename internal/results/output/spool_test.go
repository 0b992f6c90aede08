package output

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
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

// eachWrite notes each Write.
type eachWrite []string

func (w *eachWrite) Write(p []byte) (int, error) {
	*w = append(*w, string(p))
	return len(p), nil
}

func TestEachWriteIsWholeLinesThatAPipeKeepsTogether(t *testing.T) {
	var got eachWrite
	var want strings.Builder
	s := NewSpool(&got, 16<<20, quiet)
	for size := 0; size < 2*pipeAtom; size += 37 {
		fmt.Fprintf(io.MultiWriter(s, &want), "%*d\nand another\n", size, size)
	}
	s.Close()
	if strings.Join(got, "") != want.String() {
		t.Error("the text has changed")
	}
	for _, w := range got {
		if !strings.HasSuffix(w, "\n") || len(w) > pipeAtom && strings.Count(w, "\n") > 1 {
			t.Errorf("a write has %d bytes in %d lines", len(w), strings.Count(w, "\n"))
		}
	}
}
