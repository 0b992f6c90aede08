package setting

import (
	"fmt"
	"net/netip"
	"strings"
	"unicode"

	"golang.org/x/net/idna"
)

// names maps as browsers do (UTS 46), and allows the underscores that private zones have.
var names = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.StrictDomainName(false))

// ASCIIHost gives a host's name as DNS and certificates have it: münchen.example becomes
// xn--mnchen-3ya.example. An address or an ASCII name stays as it is.
func ASCIIHost(host string) (string, error) {
	if _, err := netip.ParseAddr(host); err == nil || !strings.ContainsFunc(host, func(r rune) bool { return r > unicode.MaxASCII }) {
		return host, nil
	}
	ascii, err := names.ToASCII(host)
	if err != nil || ascii == "" {
		return "", fmt.Errorf("%q is not a valid international name: check it, or write its xn-- form", host)
	}
	return ascii, nil
}
