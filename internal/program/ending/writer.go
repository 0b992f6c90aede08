package ending

import (
	"bytes"
	"context"
	"io"
	"syscall"
	"time"
)

// patience is how long a write may block once the program has been asked to end.
const patience = 5 * time.Second

// Writer keeps a reader that takes nothing from holding up a program's end. Once ctx is
// done, a write that blocks fails as if the reader had gone, and so does every later one.
// It is not safe for concurrent use.
func Writer(ctx context.Context, w io.Writer) io.Writer { return &writer{ending: ctx.Done(), to: w} }

type writer struct {
	ending <-chan struct{}
	to     io.Writer
	stuck  bool
}

func (w *writer) Write(p []byte) (int, error) {
	if w.stuck {
		return 0, syscall.EPIPE
	}
	var n int
	var err error
	done := make(chan struct{})
	go func(own []byte) {
		defer close(done)
		n, err = w.to.Write(own)
	}(bytes.Clone(p))
	select {
	case <-done:
		return n, err
	case <-w.ending:
	}
	select {
	case <-done:
		return n, err
	case <-time.After(patience):
		w.stuck = true
		return 0, syscall.EPIPE
	}
}
