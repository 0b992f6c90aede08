package output

import (
	"bytes"
	"cmp"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/text/width"
)

const (
	usualColumns = 80
	// Text is not folded to fewer columns than leastColumns.
	leastColumns = 40
)

// Columns gives a screen's present width, or zero if lines may have any length.
type Columns func() int

// ColumnsOf follows the width of the terminal that w is, if it is one.
func ColumnsOf(w io.Writer) Columns {
	file, isFile := w.(*os.File)
	if !isFile {
		return unlimited
	}
	raw, err := file.SyscallConn()
	if err != nil {
		return unlimited
	}
	measure := func() (columns int) {
		_ = raw.Control(func(fd uintptr) { // a closed file has no width
			if size, err := unix.IoctlGetWinsize(int(fd), unix.TIOCGWINSZ); err == nil {
				columns = cmp.Or(int(size.Col), usualColumns) // a serial line has no size
			}
		})
		return columns
	}
	if measure() == 0 {
		return unlimited
	}
	return measure
}

func unlimited() int { return 0 }

// Fold returns a writer that breaks lines between words, so that they fit. Each Write must
// be of whole lines, and leads to one Write to w.
func Fold(w io.Writer, columns Columns) io.Writer { return folder{w, columns} }

type folder struct {
	to      io.Writer
	columns Columns
}

func (f folder) Write(lines []byte) (int, error) {
	columns := f.columns()
	if columns == 0 {
		return f.to.Write(lines)
	}
	var folded bytes.Buffer
	for line := range strings.Lines(string(lines)) {
		fold(&folded, line, max(columns, leastColumns))
	}
	if _, err := f.to.Write(folded.Bytes()); err != nil {
		return 0, err
	}
	return len(lines), nil
}

func fold(to *bytes.Buffer, line string, columns int) {
	margin, room := marginOf(line), columns
	for fits := fitting(line, room); fits < len(line); fits = fitting(line, room) {
		// A break in the margin would gain nothing, so a word that long is cut.
		if space := strings.LastIndexByte(line[:fits+1], ' '); space > len(margin) {
			fits = space
		}
		to.WriteString(strings.TrimRight(line[:fits], " ") + "\n")
		line, room = strings.TrimLeft(line[fits:], " "), columns-len(margin)
		if line == "\n" {
			return
		}
		to.WriteString(margin)
	}
	to.WriteString(line)
}

// marginOf begins a line's further parts. A note stays a note, and a summary's text keeps clear of its label.
func marginOf(line string) string {
	switch {
	case strings.HasPrefix(line, "# "):
		return "#   "
	case len(line) > labelWidth && line[labelWidth-1:labelWidth+1] == "  ":
		return strings.Repeat(" ", labelWidth+1)
	}
	return "  "
}

// fitting is how many bytes of a line fit in so many columns.
func fitting(line string, columns int) int {
	for i, r := range strings.TrimSuffix(line, "\n") {
		columns--
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			columns--
		}
		if columns < 0 {
			return i
		}
	}
	return len(line)
}
