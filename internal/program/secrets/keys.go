// Package secrets loads the keys, tokens and certificates whose files a configuration
// names. No error or warning repeats what such a file holds. A fault is a *textfile.Error.
package secrets

import (
	"errors"
	"fmt"
	"strings"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/textfile"
)

const (
	maxKeyFileKiB = 64
	// weakSecret is the length in bytes under which a secret can be guessed.
	weakSecret = 16
)

// LoadKeys reads a key file, and also returns warnings about it. Neither they
// nor an error repeat any of its text: even an id may be a misplaced secret.
func LoadKeys(path string) (keys []fpm.Key, warnings []error, err error) {
	raw, mode, err := textfile.Read(path, maxKeyFileKiB)
	if err == nil {
		keys, warnings, err = parseKeys(raw)
	}
	if err != nil {
		return nil, nil, textfile.InFile(path, err)
	}
	if mode.IsRegular() && mode&0o006 != 0 {
		warnings = append(warnings, errors.New("the key file is world-readable or world-writable: run chmod o-rw on it"))
	}
	for i, w := range warnings {
		warnings[i] = textfile.InFile(path, w)
	}
	return keys, warnings, nil
}

func parseKeys(raw []byte) (keys []fpm.Key, warnings []error, err error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, nil, err
	}
	for i, line := range strings.Split(text, "\n") {
		words := strings.Fields(line)
		switch {
		case len(words) == 0 || words[0][0] == '#':
			continue
		case len(words) == 1 || words[1] == "#":
			return nil, nil, textfile.ErrorAt(i+1, "a key needs two words: write an id, a space and the secret")
		case len(words) > 2 && words[2][0] != '#':
			return nil, nil, textfile.ErrorAt(i+1, "a key has only two words: write an id, a space, and a secret without spaces")
		}
		keys = append(keys, fpm.Key{ID: words[0], Secret: []byte(words[1])})
		if _, err := fpm.NewKeyring(keys...); err != nil {
			return nil, nil, textfile.ErrorAt(i+1, "%w", err)
		}
		if len(words[1]) < weakSecret {
			warnings = append(warnings, textfile.ErrorAt(i+1, "the secret is under %d bytes, so it can be guessed: use one from %s", weakSecret, secretRecipe))
		}
	}
	if len(keys) == 0 {
		return nil, nil, fmt.Errorf("the file holds no key: add a line with an id, a space and a secret from %s", secretRecipe)
	}
	return keys, warnings, nil
}

const secretRecipe = "`openssl rand -hex 32`"
