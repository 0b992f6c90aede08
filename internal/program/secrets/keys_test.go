package secrets

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/testing/texttest"
)

const (
	secret    = "s3cr3t#0123456789abcdef"
	keySample = "# rotated monthly\nnew " + secret + " # since May\n\nold\t" + secret + "X\n"
)

func TestEveryWayOfSavingGivesTheSameKeys(t *testing.T) {
	want := []fpm.Key{{ID: "new", Secret: []byte(secret)}, {ID: "old", Secret: []byte(secret + "X")}}
	for name, text := range texttest.SavedAs(keySample) {
		if got, warnings, err := LoadKeys(texttest.Write(t, text, 0o640)); err != nil || warnings != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, %v, %v", name, got, warnings, err)
		}
	}
}

func TestKeyFaultsNeverShowASecret(t *testing.T) {
	for _, c := range []struct {
		text  string
		mode  os.FileMode
		fatal bool
		want  string
	}{
		{"\n" + secret, 0o600, true, ":2: a key needs two words"},
		{"a my " + secret, 0o600, true, ":1: a key has only two words"},
		{secret + secret + " a", 0o600, true, ":1: key 1 needs an id"},
		{secret + " a\n" + secret + " b", 0o600, true, ":2: key 2 repeats"},
		{"a \xff" + secret, 0o600, true, ":1: this is neither"},
		{"# " + secret, 0o600, true, "holds no key"},
		{strings.Repeat(secret, 4000), 0o600, true, "limit of 64 KiB"},
		{secret + " s3cr3t", 0o600, false, ":1: the secret is under 16 bytes"},
		{"a " + secret, 0o644, false, "world-readable"},
	} {
		_, warnings, err := LoadKeys(texttest.Write(t, c.text, c.mode))
		if said := fmt.Sprint(warnings, err); (err != nil) != c.fatal || !strings.Contains(said, c.want) || strings.Contains(said, "s3cr3t") {
			t.Errorf("%.60q: got %s, want %q", c.text, said, c.want)
		}
	}
}

func FuzzKeys(f *testing.F) {
	for _, text := range texttest.SavedAs(keySample) {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		keys, warnings, err := parseKeys([]byte(text))
		if said := errors.Join(append(warnings, err)...); said != nil && strings.Contains(said.Error(), "s3cr3t") {
			t.Errorf("a secret shows in %v", said)
		}
		if _, refused := fpm.NewKeyring(keys...); err == nil && (refused != nil || len(keys) == 0) {
			t.Errorf("%d keys were read, and a keyring says %v", len(keys), refused)
		}
	})
}

func TestLimitsOfFiles(t *testing.T) {
	loadKeys := func(text string) error {
		_, _, err := LoadKeys(texttest.Write(t, text, 0o600))
		return err
	}
	const key = " " + secret + "\n"
	texttest.WantLimit(t, 64, "64", func(n int) error { return loadKeys(texttest.Numbered("k%d"+key, n)) })
	texttest.WantLimit(t, 32, "32", func(n int) error { return loadKeys(strings.Repeat("k", n) + key) })
	texttest.WantLimit(t, 64<<10, "64 KiB", func(n int) error { return loadKeys("k" + key + strings.Repeat("#", n-len("k"+key))) })
	texttest.WantLimit(t, 1<<20, "1024 KiB", func(n int) error {
		_, err := readPEMs(texttest.Write(t, strings.Repeat("#", n), 0o600))
		return err
	})
}
