package ending

import (
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStuckReaderIsGivenUpOnlyAtTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		unread, pipe := io.Pipe()
		defer unread.Close()
		ctx, end := context.WithCancel(t.Context())
		failed := make(chan error, 1)
		go func() { _, err := Writer(ctx, pipe).Write([]byte("row")); failed <- err }()
		time.Sleep(time.Hour)
		if len(failed) > 0 {
			t.Error("a slow reader was given up while the program ran")
		}
		end()
		if err := <-failed; !ReaderGone(err) {
			t.Errorf("got %v", err)
		}
	})
}
