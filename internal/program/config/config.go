// Package config reads the daemons' TOML file and key files, and parses the
// values that flags and keys have in common.
//
// A new section is a file here with a type and its fields, and a line in
// File.fields.
package config

import (
	"cmp"
	"maps"
	"path/filepath"

	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/http/web"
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

func (f *File) fields() fields {
	known := fields{
		"http":      one(SetHTTP(&f.HTTP)),
		"responder": section("[responder]", f.Responder.read),
		"flow":      f.readFlows,
		"agent":     section(agentTitle, f.Agent.read),
		"mark":      f.readMarks,
		"mcp":       section(mcpTitle, f.MCP.read),
		"cluster":   section(clusterTitle, f.Cluster.read),
		"sfl":       f.readSFLs,
		"history":   section(historyTitle, f.History.read),
	}
	maps.Copy(known, f.Host.fields())
	maps.Copy(known, f.HTTPFiles.fields())
	return known
}

// Load reads and checks a file, without privilege or the network. A fault is
// an *Error.
func Load(path string) (*File, error) {
	raw, _, err := readFile(path, maxFileKiB)
	if err != nil {
		return nil, inFile(path, err)
	}
	f, err := parse(raw)
	if err != nil {
		return nil, inFile(path, err)
	}
	for i, w := range f.Warnings {
		f.Warnings[i] = inFile(path, w)
	}
	agent, mcp := &f.Agent.TLS, &f.MCP.TLS
	for _, named := range []*string{&f.KeyFile, &f.History.Path, &f.HTTPFiles.Cert, &f.HTTPFiles.Key, &f.HTTPFiles.Token, &agent.Cert, &agent.Key, &agent.CA, &mcp.Cert, &mcp.Key, &mcp.CA,
		&f.Cluster.Credentials, &f.Cluster.Cert, &f.Cluster.Key, &f.Cluster.CA} {
		if *named != "" && !filepath.IsAbs(*named) {
			*named = filepath.Join(filepath.Dir(path), *named)
		}
	}
	return f, nil
}

func parse(raw []byte) (*File, error) {
	text, err := decodeText(raw)
	if err != nil {
		return nil, err
	}
	root, err := parseTree(text)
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
	if f.Dataplane == dataplane.NFT && f.beyondNFT != nil {
		return inFile(path, f.beyondNFT)
	}
	if err := f.HTTPFiles.validate(); err != nil {
		return err
	}
	for _, flow := range f.Flows {
		if err := flow.In(f.Family).validate(); err != nil {
			return inFile(path, flow.errorAt(flow.line, err))
		}
	}
	err := f.Responder.Listen.Suits(cmp.Or(f.Family, AnyFamily))
	if err != nil && f.Responder.listenLine != 0 {
		return inFile(path, errorAt(f.Responder.listenLine, "%w", err))
	}
	return err
}

// SetHTTP reads the address to serve HTTP on. A bare port is on loopback.
func SetHTTP(to *string) Setter {
	return func(text string) (err error) {
		*to, err = web.ParseAddr(text)
		return err
	}
}
