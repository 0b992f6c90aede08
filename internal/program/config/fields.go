package config

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

const (
	maxValueLength = 4096
	// maxQuoted is how much of the user's text an error repeats.
	maxQuoted = 64
)

// field reads one key's value.
type field func(*node) error

// fields are the keys that a table may have.
type fields map[string]field

// read passes each of the table's values to its field. The title is the
// table's header as the user writes it, and is empty for the top level.
func (known fields) read(table *node, title string) error {
	for _, n := range table.children {
		read := known[n.key]
		if read == nil {
			return known.unknown(n, title)
		}
		if err := read(n); err != nil {
			return err
		}
	}
	return nil
}

func (known fields) unknown(n *node, title string) error {
	what, names := "key "+quote(n.key), slices.Sorted(maps.Keys(known))
	if n.kind == tableKind || n.repeated {
		what = "section " + quote(n.key)
	}
	if title != "" {
		what += " in " + title
	}
	cure := "use one of " + strings.Join(names, ", ")
	if title != "" && new(File).fields()[n.key] != nil && n.kind == scalarKind {
		cure = "it is a top-level key, so move it above the first section"
	} else if home := sectionWith(n.key); title == "" && home != "" {
		cure = "put it under " + home
	} else if near := nearest(n.key, names); near != "" {
		cure = fmt.Sprintf("did you mean %q?", near)
	}
	return errorAt(n.line, "unknown %s: %s", what, cure)
}

// otherWords are what other tools call our keys.
var otherWords = map[string]string{
	"host": "responder", "peer": "responder", "target": "responder", "server": "responder",
	"protocol": "proto", "source": "src", "destination": "dst", "port": "dport", "dst_port": "dport", "src_port": "sport",
	"period": "interval", "interval": "period", "collector": "mcp", "collectors": "mcp",
	"warn": "warning", "crit": "critical", "bind": "listen", "key": "key_file", "keys": "key_file",
}

// nearest returns the name that key may be a slip for, or "".
func nearest(key string, names []string) (best string) {
	if word := otherWords[key]; slices.Contains(names, word) {
		return word
	}
	if len(key) > maxQuoted {
		return ""
	}
	least := max(2, len(key)/3) + 1
	for _, name := range names {
		if distance := levenshtein.ComputeDistance(key, name); distance < least {
			best, least = name, distance
		}
	}
	return best
}

func quote(text string) string {
	if len(text) > maxQuoted {
		return strconv.Quote(strings.ToValidUTF8(text[:maxQuoted], "")) + "..."
	}
	return strconv.Quote(text)
}

// one reads a single value.
func one(set Setter) field {
	return func(n *node) error {
		switch {
		case n.kind != scalarKind:
			return errorAt(n.line, "%s takes one value, not a list or a section: remove the brackets", n.key)
		case len(n.text) > maxValueLength:
			return errorAt(n.line, "the value of %s is over the limit of %d bytes: shorten it", n.key, maxValueLength)
		}
		if err := set(n.text); err != nil {
			return errorAt(n.line, "invalid %s %s: %w", n.key, quote(n.text), err)
		}
		return nil
	}
}

// fileName reads the name of a file. A relative one is beside the configuration file.
func fileName(to *string) field {
	return func(n *node) error {
		err := one(SetText(to))(n)
		if err == nil && !filepath.IsAbs(*to) {
			*to = filepath.Join(*n.dir, *to)
		}
		return err
	}
}

// joined is one for a value whose items may also be written as a list.
func joined(set Setter) field {
	return func(n *node) error {
		if n.kind != listKind {
			return one(set)(n)
		}
		var items []string
		if err := list(&items, SetText)(n); err != nil {
			return err
		}
		return one(set)(&node{key: n.key, line: n.line, kind: scalarKind, text: strings.Join(items, ",")})
	}
}

// each reads a list's items, or a lone value as a list of one.
func each(item field) field {
	return func(n *node) error {
		if n.kind != listKind {
			return item(n)
		}
		for _, child := range n.children {
			if err := item(child); err != nil {
				return err
			}
		}
		return nil
	}
}

// list is each for values that one kind of Setter reads.
func list[T any](to *[]T, set func(*T) Setter) field {
	return each(one(func(text string) error {
		var item T
		err := set(&item)(text)
		*to = append(*to, item)
		return err
	}))
}

// requireKeys takes an example line for each key that the table must have.
func requireKeys(table *node, title string, examples ...string) error {
	for _, example := range examples {
		if key, _, _ := strings.Cut(example, " "); table.byKey[key] == nil {
			return errorAt(table.line, "%s has no %s: add it, as in %s", title, key, example)
		}
	}
	return nil
}

// section reads a table, whose header should be the title.
func section(title string, read field) field {
	return func(n *node) error {
		if n.kind != tableKind {
			return errorAt(n.line, "%s is a section here: write %s on a line of its own, with its keys below", n.key, title)
		}
		return read(n)
	}
}
