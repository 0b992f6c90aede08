package host

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"syscall"
)

// logLevel finds a line's level, in text or JSON. Only the time comes before it, so no user's text can pass for it.
var logLevel = regexp.MustCompile(`level(?:=|":")([A-Z]+)`)

// priorities are syslog's, as sd-daemon(3) writes them. The journal takes them off the line.
var priorities = map[string]string{"ERROR": "<3>", "WARN": "<4>", "INFO": "<6>", "DEBUG": "<7>"}

// WithPriorities returns a writer for a log that reaches stderr through w. If stderr is
// systemd's journal, it gives each line the priority of its level.
func WithPriorities(w, stderr io.Writer) io.Writer {
	if !isJournal(stderr) {
		return w
	}
	return prioritised{w}
}

// isJournal compares the stream itself, since a process that redirects it still inherits the variable.
func isJournal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", stat.Dev, stat.Ino)
}

// prioritised is given one line at a time, as package slog writes them.
type prioritised struct{ w io.Writer }

func (p prioritised) Write(line []byte) (int, error) {
	var priority string
	if found := logLevel.FindSubmatch(line); found != nil {
		priority = priorities[string(found[1])]
	}
	n, err := p.w.Write(append([]byte(priority), line...))
	return max(n-len(priority), 0), err
}
