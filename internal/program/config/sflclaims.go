package config

import (
	"fmt"
	"net/netip"

	"github.com/flowpm/flowpm/mark/sfl"
)

// sflClaims holds what [[sfl]] sections cannot share, and who has each.
type sflClaims map[sflResource]sflClaim

// sflResource is a name, a socket, or a label in a space.
type sflResource struct {
	name   string
	socket netip.AddrPort
	space  labelSpace
	label  sfl.Label
}

// labelSpace is where a label has one meaning: among all that arrive on an
// interface, or among all that leave it under the same labels and tunnel.
type labelSpace struct {
	egress     bool
	iface, lsp string
	tunnel     netip.Addr
}

type sflClaim struct {
	section, key string
	line         int
}

func (s SFL) labelSpace() labelSpace {
	if s.Egress != nil {
		return labelSpace{egress: true, iface: s.Egress.Interface}
	}
	space := labelSpace{iface: s.Ingress.Interface, lsp: fmt.Sprint(s.Ingress.LSP)}
	if s.Ingress.Encapsulation == sfl.UDP {
		space.tunnel = s.Ingress.NextHop
	}
	return space
}

// take returns the earlier claim, if there is one.
func (c sflClaims) take(r sflResource, s SFL, table *node, key string) (earlier sflClaim, taken bool) {
	earlier, taken = c[r]
	if !taken {
		c[r] = sflClaim{section: s.Common().Name, key: key, line: table.lineOf(key)}
	}
	return earlier, taken
}

func (c sflClaims) add(s SFL, table *node) error {
	common := s.Common()
	if earlier, taken := c.take(sflResource{name: common.Name}, s, table, "name"); taken {
		return errorAt(table.lineOf("name"), "the %s on line %d is also named %s: give each its own name", sflTitle, earlier.line, quote(common.Name))
	}
	if s.Ingress != nil && s.Ingress.ReturnTo.Port() != 0 {
		if earlier, taken := c.take(sflResource{socket: s.Ingress.ReturnTo}, s, table, "return_to"); taken {
			return s.errorAt(table.lineOf("return_to"), fmt.Errorf("line %d has the same return_to: give each its own port, or none", earlier.line))
		}
	}
	if err := c.addLabels(s, table, "label", common.Label); err != nil {
		return err
	}
	if err := c.addLabels(s, table, "loss_labels", common.LossLabels...); err != nil {
		return err
	}
	return c.addLabels(s, table, "delay_labels", common.DelayLabels...)
}

func (c sflClaims) addLabels(s SFL, table *node, key string, labels ...sfl.Label) error {
	space := s.labelSpace()
	for _, label := range labels {
		earlier, taken := c.take(sflResource{space: space, label: label}, s, table, key)
		bothOriginal := key == "label" && earlier.key == "label"
		if !taken || bothOriginal && space.egress { // a multipoint-to-point LSP has a section for each ingress
			continue
		}
		cure := "give each synonym a label of its own"
		if bothOriginal {
			cure = "both would swap the same packets, so keep one"
		}
		return s.errorAt(table.lineOf(key), fmt.Errorf("%d clashes with the %s of %s on line %d: %s", label, earlier.key, quote(earlier.section), earlier.line, cure))
	}
	return nil
}
