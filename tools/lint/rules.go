//go:build ruleguard

// Package lint holds the project's own rules, which golangci-lint runs through gocritic.
package lint

import "github.com/quasilyte/go-ruleguard/dsl"

// hiddenSideEffect allows only a declaration ahead of a condition. A reader skims over
// that place, so a statement that changes something belongs on a line of its own.
func hiddenSideEffect(m dsl.Matcher) {
	m.Match(
		`if $init; $_ { $*_ }`,
		`if $init; $_ { $*_ } else { $*_ }`,
		`if $init; $_ { $*_ } else if $*_ { $*_ }`,
		`switch $init; { $*_ }`,
		`switch $init; $_ { $*_ }`,
	).
		Where(!m["init"].Text.Matches(`^[\w\s,]+:=`)).
		Report(`this statement hides in a condition: put it on a line of its own`)
}
