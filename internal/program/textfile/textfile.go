// Package textfile reads the files that people write, however their editor saved them,
// and says where in them a fault is.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

// Error is a fault in a file.
type Error struct {
	File string
	// Line counts from 1, and is 0 for the file as a whole.
	Line int
	Err  error
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return fmt.Sprintf("%s: %v", e.File, e.Err)
	}
	return fmt.Sprintf("%s:%d: %v", e.File, e.Line, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

// ErrorAt returns an *Error for a line. InFile gives it its file.
func ErrorAt(line int, format string, args ...any) error {
	return &Error{Line: line, Err: fmt.Errorf(format, args...)}
}

// InFile names the file in err, unless err is nil.
func InFile(path string, err error) error {
	if err == nil {
		return nil
	}
	located := &Error{Err: err}
	errors.As(err, &located)
	located.File = path
	return located
}

// Read reads no further than its limit, so an endless file is refused too.
func Read(path string, limitKiB int64) ([]byte, fs.FileMode, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, 0, unreadable(err)
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, 0, unreadable(err)
	}
	raw, err := io.ReadAll(io.LimitReader(f, limitKiB<<10+1))
	if err != nil {
		return nil, 0, unreadable(err)
	}
	if int64(len(raw)) > limitKiB<<10 {
		return nil, 0, fmt.Errorf("the file is over the limit of %d KiB: check that it is the right one, or split it", limitKiB)
	}
	return raw, info.Mode(), nil
}

func unreadable(err error) error {
	if inPath, ok := errors.AsType[*fs.PathError](err); ok {
		err = inPath.Err
	}
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: let user %d read the file", err, os.Geteuid())
	}
	return fmt.Errorf("%w: check the path", err)
}

const byteOrderMark = "\ufeff"

// plainText undoes what editors do. Files that were joined may have a
// byte-order mark on any line.
var plainText = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", byteOrderMark, "")

// Decode turns UTF-8 or UTF-16, with any line ends, into UTF-8 with LF.
func Decode(raw []byte) (string, error) {
	if order, ok := utf16Order(raw); ok {
		raw, _ = unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Bytes(raw) // it marks damage with U+FFFD
	}
	text := strings.TrimSuffix(plainText.Replace(string(raw)), "\x1a") // DOS's end of file
	if bad := strings.IndexFunc(text, func(r rune) bool { return r == utf8.RuneError || r == 0 }); bad >= 0 {
		return "", ErrorAt(1+strings.Count(text[:bad], "\n"), "this is neither UTF-8 nor UTF-16 text: save the file as UTF-8")
	}
	return text, nil
}

// utf16Order goes by the byte-order mark, or else by the zero half of ASCII
// characters. UTF-8 text has no zero bytes.
func utf16Order(raw []byte) (order unicode.Endianness, ok bool) {
	switch {
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}):
		return unicode.LittleEndian, true
	case bytes.HasPrefix(raw, []byte{0xfe, 0xff}):
		return unicode.BigEndian, true
	}
	var zeros [2]int
	for i, b := range raw {
		if b == 0 {
			zeros[i%2]++
		}
	}
	if zeros[0] > zeros[1] {
		return unicode.BigEndian, zeros[0] > len(raw)/8
	}
	return unicode.LittleEndian, zeros[1] > len(raw)/8
}
