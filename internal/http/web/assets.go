package web

import (
	"net/http"
	"strings"

	"github.com/flowpm/flowpm/internal/http/page"
)

func routePage(mux *http.ServeMux) {
	files := http.FileServerFS(page.Files())
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFileFS(w, r, page.Files(), "assets/index.html")
	})
	mux.HandleFunc("GET /assets/", func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/") {
			http.NotFound(w, r)
			return
		}
		files.ServeHTTP(w, r)
	})
}
