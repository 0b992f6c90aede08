package slip

import (
	"strconv"
	"strings"
)

// Spelling is how the user writes a selector.
type Spelling uint8

// The spellings: on the command line, and in a configuration file.
const (
	Flags Spelling = iota
	Keys
)

// setting is a part of a selector, by the name of its key. It is left out if it has no value.
type setting struct{ key, value string }

func (s Spelling) name(key string) string {
	if s == Flags {
		return "--" + strings.ReplaceAll(key, "_", "-")
	}
	return key
}

// advise says what to type, as in "use --sport 53, and leave out --dport".
func (s Spelling) advise(changes ...setting) string {
	var given, removed, parts []string
	for _, c := range changes {
		switch _, notNumber := strconv.Atoi(c.value); {
		case c.value == "":
			removed = append(removed, s.name(c.key))
		case s == Flags:
			given = append(given, s.name(c.key)+" "+c.value)
		case notNumber != nil:
			given = append(given, c.key+" = "+strconv.Quote(c.value))
		default:
			given = append(given, c.key+" = "+c.value)
		}
	}
	if len(given) > 0 {
		parts = append(parts, "use "+strings.Join(given, map[Spelling]string{Flags: " ", Keys: ", "}[s]))
	}
	if len(removed) > 0 {
		parts = append(parts, "leave out "+strings.Join(removed, " and "))
	}
	return strings.Join(parts, ", and ")
}
