package setting

import "testing"

func TestParseHTTPAddr(t *testing.T) {
	for addr, want := range map[string]string{
		"9642": "127.0.0.1:9642", ":9642": ":9642", "[::1]:80": "[::1]:80", "localhost:80": "localhost:80",
		"": "", "65536": "", "192.0.2.1": "", "::1": "", "http://localhost:80": "", "host:-1": "",
	} {
		if got, err := ParseHTTPAddr(addr); got != want || (err != nil) != (want == "") {
			t.Errorf("%q gives %q, %v", addr, got, err)
		}
	}
}
