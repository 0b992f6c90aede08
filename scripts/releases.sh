# shellcheck shell=bash
# The released commits, which test/compat/releases lists. Source it after scripts/tools.sh.

# build_releases DIR makes DIR/COMMIT/src and DIR/COMMIT/bin for each release that
# the checkout's history has.
build_releases() {
	local commit
	mkdir -p "$1"
	while read -r commit; do
		git cat-file -e "$commit^{commit}" 2>/dev/null || continue
		mkdir -p "$1/$commit/src" &&
			git archive "$commit" | tar -x -C "$1/$commit/src" &&
			static go build -C "$1/$commit/src" -buildvcs=false -o ../bin/ ./cmd/fpm-{initiator,responder,mcp} || return
	done < <(grep '^[^#]' test/compat/releases)
}

# check_api DIR fails if a program written for one of those releases might no longer compile.
check_api() {
	local commit module changes
	module=$(go list -m) && install_go_tool "$APIDIFF" || return
	while read -r commit; do
		if [ ! -d "$1/$commit" ]; then
			printf "NOT CHECKED: the Go API of release %s, which this checkout's history lacks\tapidiff\n" "${commit:0:7}" |
				tee -a "${FLOWPM_SKIP_LOG:-/dev/null}"
			continue
		fi
		(cd "$1/$commit/src" && static apidiff -m -w ../api "$module") || return
		# apidiff succeeds whatever it finds, and names each internal package on standard error.
		changes=$(static apidiff -m -incompatible "$1/$commit/api" "$module" 2> >(grep -v '^Ignoring internal' >&2)) || return
		# Nothing can import a command, so one may move.
		changes=$(grep -vxFf <(static go list -C "$1/$commit/src" \
			-f '{{if eq .Name "main"}}- package {{.ImportPath}}: removed{{end}}' ./...) <<<"$changes" || true)
		if [ -n "$changes" ]; then
			printf 'These changes break the Go API of release %s:\n%s\n' "${commit:0:7}" "$changes"
			return 1
		fi
		echo "the Go API of release ${commit:0:7} is kept"
	done < <(grep '^[^#]' test/compat/releases)
}
