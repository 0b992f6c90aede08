package config

import (
	"errors"
	"net/url"
	"slices"
)

const (
	clusterTitle  = "[cluster]"
	maxReplicas   = 5
	maxPartitions = 256
)

// Cluster is the [cluster] section. NATS is empty if the file has none.
type Cluster struct {
	// NATS holds URLs, which may have passwords: never print them.
	NATS []string
	// Name tells this instance from the others, across restarts.
	Name string
	// Replicas and Partitions are 0 for their defaults.
	Replicas, Partitions int
	// These name files.
	Credentials, Cert, Key, CA string
}

func (c *Cluster) fields() fields {
	return fields{
		"nats":        each(c.addServer),
		"name":        one(setName(&c.Name)),
		"replicas":    one(SetNumber(&c.Replicas, maxReplicas)),
		"partitions":  one(SetNumber(&c.Partitions, maxPartitions)),
		"credentials": fileName(&c.Credentials),
		"tls_cert":    fileName(&c.Cert),
		"tls_key":     fileName(&c.Key),
		"tls_ca":      fileName(&c.CA),
	}
}

// addServer words its own error, as the usual one would quote the password.
func (c *Cluster) addServer(n *node) error {
	err := one(func(text string) error {
		u, err := url.Parse(text)
		if err != nil || u.Hostname() == "" || !slices.Contains([]string{"nats", "tls"}, u.Scheme) {
			return errors.ErrUnsupported
		}
		text, err = asciiURL(text)
		c.NATS = append(c.NATS, text)
		return err
	})(n)
	if err != nil {
		return errorAt(n.line, `nats needs URLs such as "nats://192.0.2.1:4222" or "tls://nats.example.net"`)
	}
	return nil
}

func (c *Cluster) read(table *node) error {
	if err := c.fields().read(table, clusterTitle); err != nil {
		return err
	}
	switch {
	case len(c.NATS) == 0:
		return errorAt(table.line, `%s has no nats: list the servers, as in nats = "nats://192.0.2.1:4222"`, clusterTitle)
	case (c.Cert == "") != (c.Key == ""):
		return errorAt(table.lineOf("tls_cert", "tls_key"), "tls_cert and tls_key go together: set both, or neither")
	}
	return nil
}
