package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// numbered repeats a format, giving it the numbers from 1.
func numbered(format string, n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i+1)
	}
	return text.String()
}

// wantLimit demands that a size is accepted, and that the next is refused by an error that names the limit.
func wantLimit(t *testing.T, limit int, named string, try func(size int) error) {
	t.Helper()
	if err := try(limit); err != nil {
		t.Errorf("at the limit of %d: %.300v", limit, err)
	}
	if err := try(limit + 1); err == nil || !strings.Contains(strings.ReplaceAll(err.Error(), ",", ""), named) {
		t.Errorf("past the limit of %d: %.300v", limit, err)
	}
}

func wantTextLimit(t *testing.T, limit int, text func(size int) string) {
	t.Helper()
	wantLimit(t, limit, fmt.Sprint(limit), func(size int) error {
		_, err := check(text(size))
		return err
	})
}

func TestLimitsOfValuesAndLists(t *testing.T) {
	wantTextLimit(t, 256, func(n int) string { return "[[flow]]\nresponder = 'b'\nname = '" + strings.Repeat("x", n) + "'" })
	wantTextLimit(t, 4096, func(n int) string { return "key_file = '" + strings.Repeat("x", n) + "'" })
	wantTextLimit(t, 16, func(n int) string { return "[agent]\nid = 1\nmcp = [" + numbered("'192.0.2.%d:4739',", n) + "]" })
	wantTextLimit(t, 16, func(n int) string { return "[mcp]\nlisten = [" + numbered("':%d',", n) + "]" })
	wantTextLimit(t, 1024, func(n int) string {
		return numbered("[[sfl]]\nname = 's%d'\nrole = 'egress'\ninterface = 'eth%[1]d'\nlabel = 100\nloss_labels = [101, 102]\nreturn_to = '192.0.2.1'\n", n)
	})
}

func TestLimitsOfFiles(t *testing.T) {
	loadKeys := func(text string) error {
		_, _, err := LoadKeys(write(t, text, 0o600))
		return err
	}
	const key = " " + secret + "\n"
	wantLimit(t, 64, "64", func(n int) error { return loadKeys(numbered("k%d"+key, n)) })
	wantLimit(t, 32, "32", func(n int) error { return loadKeys(strings.Repeat("k", n) + key) })
	wantLimit(t, 64<<10, "64 KiB", func(n int) error { return loadKeys("k" + key + strings.Repeat("#", n-len("k"+key))) })
	wantLimit(t, 1<<20, "1024 KiB", func(n int) error {
		_, err := readPEMs(write(t, strings.Repeat("#", n), 0o600))
		return err
	})
}

func TestLimitsOfTheLargestConfigurations(t *testing.T) {
	labtest.Heavy(t)
	wantTextLimit(t, 65535, func(n int) string { return numbered("[[flow]]\nname = 'f%d'\nresponder = 'b%[1]d'\n", n) })
	wantTextLimit(t, 65536, func(n int) string {
		var text strings.Builder
		for i := range n {
			fmt.Fprintf(&text, "[[mark]]\nid = %d\nrole = 'upstream'\nsrc = '192.0.2.1'\ndst = '10.%d.%d.%d'\nproto = 'udp'\nperiod = '1s'\nloss_bit = 'dscp0'\n",
				i+1, i>>16, i>>8&255, i&255)
		}
		return "[agent]\nid = 1\nmcp = '192.0.2.2:4739'\n" + text.String()
	})
	// The shortest values make the most work of a file's bytes.
	wantLimit(t, 2_000_000, "2000000", func(n int) error {
		_, err := parseTree("a = [" + strings.Repeat("1,", n-2) + "]")
		return err
	})
	for _, unit := range []string{"1,", "[],", "{},", "a."} {
		if _, err := check("a = [" + strings.Repeat(unit, (16<<20-6)/len(unit)) + "]"); err == nil {
			t.Errorf("16 MiB of %q were accepted", unit)
		}
	}
}
