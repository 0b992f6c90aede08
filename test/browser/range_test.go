//go:build !race

package browser

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/http/page"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

const pickerPage = `<!doctype html><link rel="icon" href="data:,"><body><script type="module">
import { rangePicker } from './assets/range.js';
window.show = (from, to, typedFrom) => {
  const { form } = rangePicker({}, { from: new Date(from), to: new Date(to), last: null });
  document.body.replaceChildren(form);
  if (typedFrom) form.elements.from.value = typedFrom;
  form.dispatchEvent(new Event('input'));
  location.hash = '';
  form.elements.show.click();
  return location.hash;
};
document.body.replaceChildren('ready');
</script>`

// In Berlin, 02:00 to 03:00 on 25 October 2026 is both 00:00 and 01:00 UTC.
func TestShowKeepsARangeInTheHourThatRepeats(t *testing.T) {
	chromium := labtest.Tool(t, "chromium")
	t.Setenv("TZ", "Europe/Berlin")
	mux := http.NewServeMux()
	mux.Handle("/assets/", http.FileServerFS(page.Files()))
	mux.HandleFunc("/{$}", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, pickerPage) })
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	b := openBrowser(t, chromium, server.URL)
	b.await("body", "ready")
	if offset := b.evaluate("new Date('2026-07-01').getTimezoneOffset()"); offset != "-120" {
		t.Fatalf("the browser is not in Berlin: its offset in July is %s minutes", offset)
	}
	utc := func(clock string) string { return "2026-10-25T" + clock + ":00.000Z" }
	for _, c := range []struct{ from, to, typed, wantFrom string }{
		{from: "00:10", to: "00:40", wantFrom: "00:10"},
		{from: "01:10", to: "01:40", wantFrom: "01:10"},
		{from: "00:50", to: "01:10", wantFrom: "00:50"},
		{from: "01:10", to: "01:40", typed: "2026-10-25T02:20", wantFrom: "01:20"},
		{from: "00:10", to: "05:00", typed: "2026-10-25T04:00", wantFrom: "03:00"},
	} {
		hash := b.evaluate(fmt.Sprintf("show(%q, %q, %q)", utc(c.from), utc(c.to), c.typed))
		got, err := url.ParseQuery(strings.TrimPrefix(hash, "#"))
		if err != nil || got.Get("from") != utc(c.wantFrom) || got.Get("to") != utc(c.to) {
			t.Errorf("%+v went to %q", c, hash)
		}
	}
	b.wantNoFaults()
}
