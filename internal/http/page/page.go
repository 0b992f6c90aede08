// Package page holds the files of the web page, which reads /api/v1 and
// nothing else. They are served as written: there is no build step.
package page

import (
	"embed"
	"io/fs"
)

//go:embed assets
var embedded embed.FS

// Files has index.html, and all that it loads from assets/.
func Files() fs.FS { return embedded }
