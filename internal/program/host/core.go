package host

import "golang.org/x/sys/unix"

// ForbidCoreDumps keeps keys and tokens out of core files. A limit on their size would not do,
// as the kernel ignores it when it pipes them to a program.
func ForbidCoreDumps() error { return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) }
