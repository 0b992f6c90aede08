package config

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// maxDepth is far more than any section needs.
const maxDepth = 16

// maxSeparators bounds a file's keys and values, each of which takes over 100 bytes
// to parse. They are counted first, as the library reads a whole list at once.
const maxSeparators = 2_000_000

type kind uint8

const (
	scalarKind kind = iota
	listKind
	tableKind
)

// node is a TOML value that knows its line, which the library's decoder would
// forget. A scalar is kept as text, so that 46 and "46" mean the same.
type node struct {
	kind  kind
	key   string
	line  int
	depth int
	text  string
	// dir is the directory of the node's file.
	dir *string
	// children are a list's items, or a table's values in the file's order.
	children []*node
	byKey    map[string]*node
	// implied tables have had no header of their own; repeated lists are of [[tables]].
	implied, repeated bool
}

func (n *node) add(key string, k kind, line int) (*node, error) {
	if earlier := n.byKey[key]; earlier != nil {
		return nil, errorAt(line, "%s is already set on line %d: remove one, or add the [[header]] that is missing between them", quote(key), earlier.line)
	}
	if n.depth == maxDepth {
		return nil, errorAt(line, "values are nested more than %d deep: check the brackets and dots", maxDepth)
	}
	child := &node{kind: k, key: key, line: line, depth: n.depth + 1, dir: n.dir}
	n.children = append(n.children, child)
	if n.kind == tableKind {
		if n.byKey == nil {
			n.byKey = map[string]*node{}
		}
		n.byKey[key] = child
	}
	return child, nil
}

// lineOf is the line of the first of the keys that the table has, or else its own.
func (n *node) lineOf(keys ...string) int {
	for _, key := range keys {
		if child := n.byKey[key]; child != nil {
			return child.line
		}
	}
	return n.line
}

type treeBuilder struct {
	parser     unstable.Parser
	lineStarts []int
}

func parseTree(text, dir string) (*node, error) {
	var b treeBuilder
	offset, separators := 0, 0
	for line := range strings.Lines(text) {
		b.lineStarts = append(b.lineStarts, offset)
		offset += len(line)
		for _, separator := range []string{"=", ",", ".", "["} {
			separators += strings.Count(line, separator)
		}
		if separators > maxSeparators {
			return nil, errorAt(len(b.lineStarts), "the file has more than %d of the signs = , . and [: divide it among several daemons", maxSeparators)
		}
	}
	b.parser.Reset([]byte(text))
	root := &node{kind: tableKind, dir: &dir}
	for table := root; b.parser.NextExpression(); {
		var err error
		if e := b.parser.Expression(); e.Kind == unstable.KeyValue {
			err = b.assign(table, e)
		} else {
			table, err = b.header(root, e)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := b.parser.Error(); err != nil {
		return nil, b.syntaxError(text, err)
	}
	return root, nil
}

func (b *treeBuilder) lineAt(offset int) int {
	line, _ := slices.BinarySearch(b.lineStarts, offset+1)
	return line
}

// descend follows all but the last part of e's dotted key, and returns that part.
func (b *treeBuilder) descend(table *node, e *unstable.Node) (parent *node, key string, line int, err error) {
	for parts := e.Key(); parts.Next(); {
		key = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(string(parts.Node().Data))), "-", "_")
		line = b.lineAt(int(parts.Node().Raw.Offset))
		switch next := table.byKey[key]; {
		case parts.IsLast():
		case next != nil && next.kind == tableKind:
			table = next
		case next != nil && next.repeated:
			table = next.children[len(next.children)-1]
		default:
			table, err = table.add(key, tableKind, line)
			if err != nil {
				return nil, "", 0, err
			}
			table.implied = true
		}
	}
	return table, key, line, nil
}

// header returns the table that a [header] or a [[header]] begins.
func (b *treeBuilder) header(root *node, e *unstable.Node) (*node, error) {
	parent, key, line, err := b.descend(root, e)
	if err != nil {
		return nil, err
	}
	n := parent.byKey[key]
	if e.Kind == unstable.Table {
		if n == nil || !n.implied {
			return parent.add(key, tableKind, line)
		}
		n.implied = false
		return n, nil
	}
	if n == nil || !n.repeated {
		n, err = parent.add(key, listKind, line)
		if err != nil {
			return nil, err
		}
		n.repeated = true
	}
	return n.add(key, tableKind, line)
}

func (b *treeBuilder) assign(table *node, e *unstable.Node) error {
	parent, key, line, err := b.descend(table, e)
	if err != nil {
		return err
	}
	return b.value(parent, key, line, e.Value())
}

func (b *treeBuilder) value(parent *node, key string, line int, v *unstable.Node) error {
	if parent.kind == listKind && v.Raw.Length > 0 {
		line = b.lineAt(int(v.Raw.Offset))
	}
	n, err := parent.add(key, scalarKind, line)
	if err != nil {
		return err
	}
	switch v.Kind {
	case unstable.Array:
		n.kind = listKind
		for items := v.Children(); err == nil && items.Next(); {
			err = b.value(n, key, line, items.Node())
		}
	case unstable.InlineTable:
		n.kind = tableKind
		for pairs := v.Children(); err == nil && pairs.Next(); {
			err = b.assign(n, pairs.Node())
		}
	case unstable.Integer, unstable.Float:
		n.text = strings.TrimPrefix(strings.ReplaceAll(string(v.Data), "_", ""), "+")
	default:
		n.text = strings.TrimSpace(string(v.Data))
	}
	return err
}

// syntaxCures are tried in order on the line at fault.
var syntaxCures = []struct {
	sign *regexp.Regexp
	cure string
}{
	{regexp.MustCompile(`[“”„‘’]`), `use straight quotes (") in place of curly ones`},
	{regexp.MustCompile(`[\x{a0}\x{2000}-\x{200d}\x{202f}\x{3000}]`), "the line has a no-break or invisible space: type it again"},
	{regexp.MustCompile(`^\s*(;|//)`), "begin a comment with #"},
	{regexp.MustCompile(`=\s*"[^"]*\\`), "put text that has a backslash in single quotes"},
	{regexp.MustCompile(`=\s*[\w:./]`), `put anything but a plain number, true or false in quotes, as in interval = "1s"`},
	{regexp.MustCompile(``), `write key = "value", [section] or [[section]], and close every quote and bracket`},
}

func (b *treeBuilder) syntaxError(text string, err error) error {
	offset := len(text)
	if fault, ok := errors.AsType[*unstable.ParserError](err); ok && fault.Highlight != nil {
		// The highlight is a slice of the input, and shares its end.
		offset = min(max(cap(b.parser.Data())-cap(fault.Highlight), 0), offset)
	}
	line := b.lineAt(offset)
	source, _, _ := strings.Cut(text[b.lineStarts[line-1]:], "\n")
	cure := ""
	for _, c := range syntaxCures {
		if c.sign.MatchString(source) {
			cure = c.cure
			break
		}
	}
	return errorAt(line, "not valid TOML (%w): %s", err, cure)
}
