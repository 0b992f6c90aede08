package topology

import (
	"fmt"
	"runtime"

	"github.com/vishvananda/netns"
)

// Within runs f on a thread in a network namespace. Entering one takes CAP_SYS_ADMIN,
// which a process that has only one does not need.
func Within(namespace netns.NsHandle, f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		if err != nil {
			result <- fmt.Errorf("find the thread's network namespace: %w", err)
			return
		}
		away := !home.Equal(namespace)
		if away {
			err = netns.Set(namespace)
		}
		if err == nil {
			err = f()
		}
		// A thread that cannot return stays locked, and so ends with the goroutine.
		if !away || netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		_ = home.Close() // only read
		result <- err
	}()
	return <-result
}
