package lab

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// ballast is the file that fills a Disk.
const ballast = "ballast"

// Disk is a small file system that only one host's programs see.
type Disk struct {
	// Dir is where those programs find it.
	Dir  string
	root *os.Root
}

// Disk mounts a tmpfs on a directory, for the programs that the host starts from now on.
func (h *Host) Disk(dir string, bytes int) (*Disk, error) {
	d, mounted := &Disk{Dir: dir}, make(chan error, 1)
	select {
	case h.resident <- func() { mounted <- d.mount(bytes) }:
		return d, <-mounted
	case <-h.closed:
		return nil, fmt.Errorf("mount a disk in host %s: %w", h.Name, os.ErrClosed)
	}
}

// mount gives the calling thread mounts of its own, which its children inherit.
func (d *Disk) mount(bytes int) (err error) {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return fmt.Errorf("make a mount namespace: %w", err)
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("keep mounts to the namespace: %w", err)
	}
	if err := unix.Mount("none", d.Dir, "tmpfs", 0, fmt.Sprint("size=", bytes)); err != nil {
		return fmt.Errorf("mount a tmpfs: %w", err)
	}
	d.root, err = os.OpenRoot(d.Dir)
	return err
}

// Fill takes all the room that is left.
func (d *Disk) Fill() error {
	file, err := d.root.OpenFile(ballast, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	zeros := make([]byte, 1<<20)
	for err == nil {
		_, err = file.Write(zeros)
	}
	if errors.Is(err, unix.ENOSPC) {
		return nil
	}
	return err
}

// Free gives back what Fill took.
func (d *Disk) Free() error { return d.root.Remove(ballast) }

// Close lets the file system go, once the host's programs have ended.
func (d *Disk) Close() error { return d.root.Close() }
