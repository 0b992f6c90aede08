package main

import (
	"fmt"
	"strings"
)

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "µ", `\(mc`)

// roff makes a line literal text, even if it begins with a dot.
func roff(line string) string { return `\&` + roffEscapes.Replace(line) }

func manPage(program command, version string) string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH %s 1 \"\" \"flowpm %s\" \"flowpm manual\"\n.nh\n.ad l\n", strings.ToUpper(program.name), version)
	fmt.Fprintf(&page, ".SH NAME\n%s \\- %s\n", program.name, roffEscapes.Replace(program.summary))
	page.WriteString(".SH SYNOPSIS\n.nf\n" + roff(program.synopsis) + "\n")
	for _, c := range program.subcommands {
		page.WriteString(roff(c.synopsis) + "\n")
	}
	page.WriteString(".fi\n.SH DESCRIPTION\n" + manText(program.description) + ".SH OPTIONS\n" + manFlags(program.flags))
	for _, c := range program.subcommands {
		fmt.Fprintf(&page, ".SH \"THE %s COMMAND\"\n%s.SS Options\n%s", strings.ToUpper(c.name), manText(c.description), manFlags(c.flags))
	}
	page.WriteString(".SH FILES\n.TP\n/etc/flowpm/\nThe daemons' configuration.\n" +
		".TP\n/usr/share/doc/flowpm/\nThe full manual, a reference configuration and other examples.\n")
	return page.String()
}

// manText fills paragraphs, and keeps indented lines as they are.
func manText(help string) (text string) {
	for line := range strings.SplitSeq(help, "\n") {
		switch {
		case line == "":
			text += ".PP\n"
		case line[0] == ' ':
			text += ".nf\n" + roff(line) + "\n.fi\n"
		default:
			text += roff(line) + "\n"
		}
	}
	return text
}

func manFlags(flags []flag) (text string) {
	for _, f := range flags {
		text += fmt.Sprintf(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(strings.Join(f.spellings, ", ")), roff(f.value), roff(f.usage))
	}
	return text
}
