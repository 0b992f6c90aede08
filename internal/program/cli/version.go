package cli

import "runtime/debug"

// release is set at link time by scripts/package.
var release string

// version is the release, or else the tag or commit that Go stamped into the
// binary. A build that recorded neither says so.
func version() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel (built without version control information)"
}
