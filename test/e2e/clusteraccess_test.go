package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// natsKey is an operator's, an account's or a user's.
type natsKey struct {
	t      *testing.T
	pair   nkeys.KeyPair
	public string
}

func newNATSKey(t *testing.T, kind nkeys.PrefixByte) natsKey {
	pair, err := nkeys.CreatePair(kind)
	labtest.Check(t, err)
	public, err := pair.PublicKey()
	labtest.Check(t, err)
	return natsKey{t, pair, public}
}

// issue returns a JWT, whose own claims are JSON members.
func (k natsKey) issue(to natsKey, kind, claims string) string {
	encode := base64.RawURLEncoding.EncodeToString
	text := encode([]byte(`{"typ":"JWT","alg":"ed25519-nkey"}`)) + "." +
		encode(fmt.Appendf(nil, `{"iat":1,"iss":%q,"sub":%q,"nats":{%s"type":%q,"version":2}}`, k.public, to.public, claims, kind))
	signature, err := k.pair.Sign([]byte(text))
	labtest.Check(k.t, err)
	return text + "." + encode(signature)
}

// credentials are those of a new user of the account.
func (k natsKey) credentials(publish, subscribe []string) string {
	user := newNATSKey(k.t, nkeys.PrefixByteUser)
	seed, err := user.pair.Seed()
	labtest.Check(k.t, err)
	list := func(subjects []string) []byte {
		text, err := json.Marshal(subjects)
		labtest.Check(k.t, err)
		return text
	}
	token := k.issue(user, "user", fmt.Sprintf(`"pub":{"allow":%s},"sub":{"allow":%s},"subs":-1,"data":-1,"payload":-1,`, list(publish), list(subscribe)))
	return fmt.Sprintf("-----BEGIN NATS USER JWT-----\n%s\n------END NATS USER JWT------\n\n"+
		"-----BEGIN USER NKEY SEED-----\n%s\n------END USER NKEY SEED------\n", token, seed)
}

// documentedPermissions reads the manual's lists.
func documentedPermissions(t *testing.T) (publish, subscribe []string) {
	manual, err := os.ReadFile("../../docs/cluster.md")
	labtest.Check(t, err)
	list := func(key string) (subjects []string) {
		match := regexp.MustCompile(key + `: (\[[^]]*\])`).FindSubmatch(manual)
		if match == nil {
			t.Fatalf("the manual has no list under %s", key)
		}
		labtest.Check(t, json.Unmarshal(match[1], &subjects))
		return subjects
	}
	return list("publish"), list("subscribe")
}

func TestAClusterNeedsJustTheDocumentedPermissionsOverTLS(t *testing.T) {
	r := newClusterRig(t)
	operator := newNATSKey(t, nkeys.PrefixByteOperator)
	system, account := newNATSKey(t, nkeys.PrefixByteAccount), newNATSKey(t, nkeys.PrefixByteAccount)
	const unlimited = `"limits":{"subs":-1,"data":-1,"payload":-1,"imports":-1,"exports":-1,"wildcards":true,"conn":-1,` +
		`"mem_storage":-1,"disk_storage":-1,"streams":-1,"consumer":-1},`
	loopback := netip.MustParseAddr("127.0.0.1")
	cert, key := selfSigned(t, loopback)
	r.loneServer("-c", r.file(fmt.Sprintf(
		"operator: %q\nsystem_account: %q\nresolver: MEMORY\nresolver_preload: {%[2]q: %q, %q: %q}\n"+
			"tls: {cert_file: %q, ca_file: %[6]q, key_file: %q, verify: true, timeout: 60}\nauthorization: {timeout: 60}\n",
		operator.issue(operator, "operator", ""), system.public, operator.issue(system, "account", ""),
		account.public, operator.issue(account, "account", unlimited), cert, key)))
	keys := func(credentials, ca string) string {
		return fmt.Sprintf("partitions = 2\ncredentials = %q\ntls_ca = %q\ntls_cert = %q\ntls_key = %q\n", r.file(credentials), ca, cert, key)
	}

	publish, subscribe := documentedPermissions(t)
	admin := r.admin(nats.UserCredentials(r.file(account.credentials(nil, nil))), nats.RootCAs(cert), nats.ClientCert(cert, key))
	used := map[string]*atomic.Bool{}
	for _, subject := range publish {
		seen := new(atomic.Bool)
		used[subject] = seen
		_, err := admin.Conn().Subscribe(subject, func(*nats.Msg) { seen.Store(true) })
		labtest.Check(t, err)
	}
	labtest.Check(t, admin.Conn().FlushTimeout(labtest.Patience))

	p := r.instance(0, keys(account.credentials(publish, subscribe), cert))
	labtest.Check(t, r.agents.Connect(r.host, 0))
	r.measure(p, 3)
	r.awaitWell(0)
	for subject, seen := range used {
		p.WaitUntil("a use of "+subject, func() bool {
			if strings.Contains(subject, "DIRECT.GET.KV_FPM_LEASES") { // only a lease in dispute is read
				_, err := admin.Publish(t.Context(), "$KV.FPM_LEASES.partition.0", nil)
				labtest.Check(t, err)
			}
			return seen.Load()
		})
	}
	p.Stop()
	if strings.Contains(p.Stderr(), "NATS objects") {
		t.Error("the documented permissions are not enough")
	}

	otherCA, _ := selfSigned(t, loopback)
	readOnly := slices.DeleteFunc(slices.Clone(publish), func(s string) bool { return strings.HasPrefix(s, "fpm.records") })
	r.instance(1, keys(account.credentials(readOnly, subscribe), cert))
	r.instance(2, keys(newNATSKey(t, nkeys.PrefixByteAccount).credentials(nil, nil), cert))
	r.instance(3, keys(account.credentials(publish, subscribe), otherCA))
	r.awaitTrouble(1, `permissions violation for publish to "fpm.records.`)
	r.awaitTrouble(2, "authorization violation")
	r.awaitTrouble(3, "certificate")
}
