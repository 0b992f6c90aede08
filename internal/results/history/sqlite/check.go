package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Check finds why Open would refuse a path, and makes and changes nothing. A running
// daemon may have the file, but the calling process may not: closing it drops SQLite's locks.
func Check(path string) error {
	// SQLite keeps its log beside the file.
	if err := unix.Access(filepath.Dir(path)+"/", unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("%w: name a file in a directory that exists and that user %d may write to", err, os.Getuid())
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("%w: name a file that user %d may write to", errors.Unwrap(err), os.Getuid())
	}
	defer file.Close()
	return checkHeader(file, len(migrations))
}
