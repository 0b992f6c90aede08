package config

import "testing"

func FuzzEndpoint(f *testing.F) {
	for _, seed := range []string{"host", "host:1", ":1", "::1", "[::1]", "[fe80::1%eth0]:65535", "127.0.0.1:"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		e, err := ParseEndpoint(text, 1)
		if err != nil {
			return
		}
		if again, err := ParseEndpoint(e.String(), 2); err != nil || again != e {
			t.Errorf("%q is %+v, but %q is %+v, %v", text, e, e, again, err)
		}
	})
}
