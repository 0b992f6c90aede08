// Package config is the daemons' TOML file: its data, its syntax and its validation. It
// also parses the values that flags and keys have in common.
//
// It reads that one file, and needs neither privilege nor the network. Package secrets
// loads the files that it names, and package resolve looks up its hosts.
//
// A new section is a file here with a type and its fields, a field of File, and a line
// in File.sections.
package config

import (
	"cmp"
	"maps"
	"path/filepath"
	"strings"

	"github.com/flowpm/flowpm/internal/program/textfile"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/mark"
)

const maxFileKiB = 16 << 10

// File is a daemon's whole configuration. The zero value is that of an empty file.
type File struct {
	Host
	// HTTP is empty if nothing is served.
	HTTP      string
	HTTPFiles HTTPFiles
	Responder Responder
	Flows     []Flow
	Agent     Agent
	Marks     []mark.Flow
	MCP       MCP
	Cluster   Cluster
	SFLs      []SFL
	History   History
	// Warnings are of keys that have no effect.
	Warnings []error
	// Sections lists the names of those that the file has, such as "flow".
	Sections []string
	// beyondNFT is the fault that the file has if its data plane is nftables.
	beyondNFT error
}

// sectionKind is one kind of section that a file may have.
type sectionKind struct {
	// title is the header as the user writes it. The key is the title without its brackets.
	title string
	read  field
	// keys, unless nil, are those that the user is told to move here from the top level.
	// The first section that has such a key is the one that is named.
	keys func() fields
}

func (k sectionKind) key() string { return strings.Trim(k.title, "[]") }

// sections is the one list of them.
func (f *File) sections() []sectionKind {
	return []sectionKind{
		{responderTitle, section(responderTitle, f.Responder.read), new(Responder).fields},
		{flowTitle, f.readFlows, func() fields { return new(Flow).fields(NewSelector()) }},
		{markTitle, f.readMarks, func() fields { return new(markSection).fields(NewSelector()) }},
		{sflTitle, f.readSFLs, new(sflSection).fields},
		{agentTitle, section(agentTitle, f.Agent.read), nil},
		{mcpTitle, section(mcpTitle, f.MCP.read), nil},
		{clusterTitle, section(clusterTitle, f.Cluster.read), nil},
		{historyTitle, section(historyTitle, f.History.read), nil},
	}
}

func (f *File) fields() fields {
	known := fields{"http": one(SetHTTP(&f.HTTP))}
	for _, kind := range f.sections() {
		known[kind.key()] = kind.read
	}
	maps.Copy(known, f.Host.fields())
	maps.Copy(known, f.HTTPFiles.fields())
	return known
}

// sectionWith returns the title of the section in which a stray key may belong, or "".
func sectionWith(key string) string {
	for _, kind := range new(File).sections() {
		if kind.keys != nil && kind.keys()[key] != nil {
			return kind.title
		}
	}
	return ""
}

// errorAt is a fault on a line of the file.
func errorAt(line int, format string, args ...any) error {
	return textfile.ErrorAt(line, format, args...)
}

// Load reads and checks a file, without privilege or the network. A fault is
// a *textfile.Error.
func Load(path string) (*File, error) {
	raw, _, err := textfile.Read(path, maxFileKiB)
	if err != nil {
		return nil, textfile.InFile(path, err)
	}
	f, err := parse(raw, filepath.Dir(path))
	if err != nil {
		return nil, textfile.InFile(path, err)
	}
	for i, w := range f.Warnings {
		f.Warnings[i] = textfile.InFile(path, w)
	}
	return f, nil
}

// parse takes relative file names to be in dir.
func parse(raw []byte, dir string) (*File, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, err
	}
	root, err := parseTree(text, dir)
	if err != nil {
		return nil, err
	}
	f := new(File)
	if err := f.fields().read(root, ""); err != nil {
		return nil, err
	}
	for _, n := range root.children {
		if n.kind != scalarKind {
			f.Sections = append(f.Sections, n.key)
		}
	}
	if len(f.Marks) > 0 && f.Agent.ID == 0 {
		return nil, errorAt(root.lineOf("mark"), "%s needs an %s section: add one, with this host's id and its mcp", markTitle, agentTitle)
	}
	if err := f.Host.Validate(); err != nil {
		return nil, errorAt(root.lineOf("ntp"), "%w", err)
	}
	return f, nil
}

// Validate checks the sections against the top-level settings, once flags have
// overridden those. The path names the file in an error.
func (f *File) Validate(path string) error {
	if f.Dataplane == setting.NFT && f.beyondNFT != nil {
		return textfile.InFile(path, f.beyondNFT)
	}
	if err := f.HTTPFiles.validate(); err != nil {
		return err
	}
	for _, flow := range f.Flows {
		if err := flow.In(f.Family).validate(); err != nil {
			return textfile.InFile(path, flow.errorAt(flow.line, err))
		}
	}
	err := f.Responder.Listen.Suits(cmp.Or(f.Family, AnyFamily))
	if err != nil && f.Responder.listenLine != 0 {
		return textfile.InFile(path, errorAt(f.Responder.listenLine, "%w", err))
	}
	return err
}

// SetHTTP reads the address to serve HTTP on. A bare port is on loopback.
func SetHTTP(to *string) Setter {
	return func(text string) (err error) {
		*to, err = setting.ParseHTTPAddr(text)
		return err
	}
}
