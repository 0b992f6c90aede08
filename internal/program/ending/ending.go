// Package ending hears every way in which a program is asked to end.
package ending

import (
	"errors"
	"io/fs"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// Requests returns a channel that gets SIGINT, SIGTERM and SIGQUIT; SIGHUP, unless the
// program was started to ignore it, as by nohup; and SIGPIPE, once, if standard output is a
// pipe that has lost its reader. From then on none of them kills the process.
func Requests() <-chan os.Signal {
	requests := make(chan os.Signal, 4)
	signal.Notify(requests, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT)
	if !signal.Ignored(syscall.SIGHUP) {
		signal.Notify(requests, syscall.SIGHUP)
	}
	// The real SIGPIPE comes from any socket too, and only with a write.
	signal.Ignore(syscall.SIGPIPE)
	if out, err := os.Stdout.Stat(); err == nil && out.Mode()&fs.ModeNamedPipe != 0 {
		go func() {
			if awaitReaderGone() {
				requests <- syscall.SIGPIPE
			}
		}()
	}
	return requests
}

func awaitReaderGone() bool {
	out := []unix.PollFd{{Fd: int32(unix.Stdout)}} // errors are reported unasked
	for {
		if _, err := unix.Poll(out, -1); !errors.Is(err, unix.EINTR) {
			return out[0].Revents&unix.POLLERR != 0
		}
	}
}

// ReaderGone reports whether a write failed because a pipe or a terminal was closed.
func ReaderGone(err error) bool {
	write, failed := errors.AsType[*fs.PathError](err)
	if failed && errors.Is(write, syscall.EIO) { // which from a file means a bad disk
		out, err := os.Stdout.Stat()
		return err == nil && out.Mode()&fs.ModeCharDevice != 0
	}
	return errors.Is(err, syscall.EPIPE)
}
