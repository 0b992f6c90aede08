package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/texttest"
)

func wantTextLimit(t *testing.T, limit int, text func(size int) string) {
	t.Helper()
	texttest.WantLimit(t, limit, fmt.Sprint(limit), func(size int) error {
		_, err := check(text(size))
		return err
	})
}

func TestLimitsOfValuesAndLists(t *testing.T) {
	wantTextLimit(t, 256, func(n int) string { return "[[flow]]\nresponder = 'b'\nname = '" + strings.Repeat("x", n) + "'" })
	wantTextLimit(t, 4096, func(n int) string { return "key_file = '" + strings.Repeat("x", n) + "'" })
	wantTextLimit(t, 16, func(n int) string {
		return "[agent]\nid = 1\nmcp = [" + texttest.Numbered("'192.0.2.%d:4739',", n) + "]"
	})
	wantTextLimit(t, 16, func(n int) string { return "[mcp]\nlisten = [" + texttest.Numbered("':%d',", n) + "]" })
	wantTextLimit(t, 1024, func(n int) string {
		return texttest.Numbered("[[sfl]]\nname = 's%d'\nrole = 'egress'\ninterface = 'eth%[1]d'\nlabel = 100\nloss_labels = [101, 102]\nreturn_to = '192.0.2.1'\n", n)
	})
}

func TestLimitsOfTheLargestConfigurations(t *testing.T) {
	labtest.Heavy(t)
	wantTextLimit(t, 65535, func(n int) string { return texttest.Numbered("[[flow]]\nname = 'f%d'\nresponder = 'b%[1]d'\n", n) })
	wantTextLimit(t, 65536, func(n int) string {
		var text strings.Builder
		for i := range n {
			fmt.Fprintf(&text, "[[mark]]\nid = %d\nrole = 'upstream'\nsrc = '192.0.2.1'\ndst = '10.%d.%d.%d'\nproto = 'udp'\nperiod = '1s'\nloss_bit = 'dscp0'\n",
				i+1, i>>16, i>>8&255, i&255)
		}
		return "[agent]\nid = 1\nmcp = '192.0.2.2:4739'\n" + text.String()
	})
	// The shortest values make the most work of a file's bytes.
	texttest.WantLimit(t, 2_000_000, "2000000", func(n int) error {
		_, err := parseTree("a = ["+strings.Repeat("1,", n-2)+"]", "")
		return err
	})
	for _, unit := range []string{"1,", "[],", "{},", "a."} {
		if _, err := check("a = [" + strings.Repeat(unit, (16<<20-6)/len(unit)) + "]"); err == nil {
			t.Errorf("16 MiB of %q were accepted", unit)
		}
	}
}
