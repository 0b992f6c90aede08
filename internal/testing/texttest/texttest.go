// Package texttest has what the tests of configuration files and of secrets share.
package texttest

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// SavedAs gives the text as various editors would save it.
func SavedAs(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	forms := map[string]string{
		"BOM": "\ufeff" + text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"),
		"no last newline": strings.TrimSpace(text), "spaces": strings.ReplaceAll(text, "\n", " \t\n  "),
	}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoding := unicode.UTF16(order, mark)
			forms[fmt.Sprint(encoding)], _ = encoding.NewEncoder().String(crlf)
		}
	}
	return forms
}

// Write returns the path of a new file.
func Write(t *testing.T, text string, mode os.FileMode) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := cmp.Or(os.WriteFile(path, []byte(text), mode), os.Chmod(path, mode)); err != nil {
		t.Fatal(err)
	}
	return path
}

// Numbered repeats a format, giving it the numbers from 1.
func Numbered(format string, n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i+1)
	}
	return text.String()
}

// WantLimit demands that a size is accepted, and that the next is refused by an error that names the limit.
func WantLimit(t *testing.T, limit int, named string, try func(size int) error) {
	t.Helper()
	if err := try(limit); err != nil {
		t.Errorf("at the limit of %d: %.300v", limit, err)
	}
	if err := try(limit + 1); err == nil || !strings.Contains(strings.ReplaceAll(err.Error(), ",", ""), named) {
		t.Errorf("past the limit of %d: %.300v", limit, err)
	}
}
