package main

import (
	"fmt"
	"strings"
)

// quote makes one word of text, in bash, zsh and fish alike.
func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func functionName(program command) string { return "_" + strings.ReplaceAll(program.name, "-", "_") }

const bashScript = `%[1]s() {
	local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD-1]} command= words files values
	((COMP_CWORD > 1)) && command=${COMP_WORDS[1]}
	case $command in
%[2]s	esac
	COMPREPLY=()
	if [[ " $files " == *" $previous "* ]]; then
		compopt -o default
	elif [[ " $values " != *" $previous "* ]]; then
		mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
	fi
}
complete -F %[1]s %[3]s
`

func bashCompletion(program command) string {
	var cases string
	for _, c := range program.subcommands {
		cases += bashCase(c.name, c)
	}
	return fmt.Sprintf(bashScript, functionName(program), cases+bashCase("*", program), program.name)
}

func bashCase(pattern string, c command) string {
	var words, files, values []string
	for _, sub := range c.subcommands {
		words = append(words, sub.name)
	}
	for _, f := range c.flags {
		words = append(words, f.spellings...)
		if f.takesFile() {
			files = append(files, f.spellings...)
		} else if f.value != "" {
			values = append(values, f.spellings...)
		}
	}
	list := func(items []string) string { return quote(strings.Join(items, " ")) }
	return fmt.Sprintf("\t%s) words=%s files=%s values=%s ;;\n", pattern, list(words), list(files), list(values))
}

var zshEscapes = strings.NewReplacer("[", `\[`, "]", `\]`, ":", `\:`)

func zshCompletion(program command) string {
	script := "#compdef " + program.name + "\ncase $CURRENT:$words[2] in\n"
	var names, operands []string
	for _, c := range program.subcommands {
		names = append(names, c.name)
		script += fmt.Sprintf("<3->:%s)\n\tshift words\n\t((CURRENT--))\n%s", c.name, zshArguments(c.flags, "*:host:_hosts"))
	}
	if len(names) > 0 {
		operands = []string{"1:command:(" + strings.Join(names, " ") + ")"}
	}
	return script + "*)\n" + zshArguments(program.flags, operands...) + "esac\n"
}

func zshArguments(flags []flag, operands ...string) string {
	words := []string{"\t_arguments"}
	for _, f := range flags {
		spec := "[" + zshEscapes.Replace(f.usage) + "]"
		if f.takesFile() {
			spec += ":FILE:_files"
		} else if f.value != "" {
			spec += ":" + zshEscapes.Replace(f.value) + ": "
		}
		for _, spelling := range f.spellings {
			words = append(words, quote(spelling+spec))
		}
	}
	for _, operand := range operands {
		words = append(words, quote(operand))
	}
	return strings.Join(words, " \\\n\t\t") + "\n\t;;\n"
}

func fishCompletion(program command) string {
	complete := "complete -c " + program.name
	script := complete + " -f\n"
	top := complete
	if len(program.subcommands) > 0 {
		top += " -n __fish_use_subcommand"
	}
	for _, c := range program.subcommands {
		script += fmt.Sprintf("%s -a %s -d %s\n", top, c.name, quote(c.summary))
		script += fishFlags(complete+" -n "+quote("__fish_seen_subcommand_from "+c.name), c.flags)
	}
	return script + fishFlags(top, program.flags)
}

func fishFlags(complete string, flags []flag) (script string) {
	for _, f := range flags {
		script += complete
		for _, spelling := range f.spellings {
			if long, ok := strings.CutPrefix(spelling, "--"); ok {
				script += " -l " + long
			} else {
				script += " -s " + spelling[1:]
			}
		}
		if f.takesFile() {
			script += " -r -F"
		} else if f.value != "" {
			script += " -x"
		}
		script += " -d " + quote(f.usage) + "\n"
	}
	return script
}
