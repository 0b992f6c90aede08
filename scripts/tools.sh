# shellcheck shell=bash
# The outside tools of the other scripts. Source it from the top of the
# checkout; it puts .tools/bin on PATH.

# Go tools, pinned here so that their requirements stay out of go.mod.
LINTER=github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
APIDIFF=golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f
NFPM=github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
NATS_SERVER=github.com/nats-io/nats-server/v2@v2.15.3

# COMMAND:PACKAGE. These packages start nothing, and are installed with apt.
INSTALLED_TOOLS=(
	gcc:gcc # for the race detector
	ip:iproute2
	ethtool:ethtool
	setpriv:util-linux
	mount:mount
	tshark:tshark
	ipfixDump:libfixbuf-tools
	chromium:chromium
	sqlite3:sqlite3
)

# COMMAND:PACKAGE. These packages carry a service that would set the
# host's clock, load a ruleset or open a port. They are unpacked into .tools, and
# only the libraries that they need are installed.
UNPACKED_TOOLS=(
	nft:nftables
	iperf3:iperf3
	chronyd:chrony
	ptp4l:linuxptp
	irtt:irtt
	nats-server:nats-server
	prometheus:prometheus
	promtool:prometheus
	systemd-analyze:systemd
)

TOOLS=$PWD/.tools
export PATH=$TOOLS/bin:$PATH:/usr/sbin:/sbin

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

have() { command -v "$1" >/dev/null; }

apt_as_root() {
	local sudo=()
	[ "$(id -u)" = 0 ] || sudo=(sudo)
	"${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
		apt-get -qq -y --no-install-recommends -o DPkg::Lock::Timeout=120 "$@"
}

# missing_packages prints the package of each COMMAND:PACKAGE that is not on PATH.
missing_packages() {
	local tool
	for tool; do
		have "${tool%%:*}" || echo "${tool#*:}"
	done | sort -u
}

# libraries_of leaves out JavaScript, which only Prometheus's own pages use.
libraries_of() {
	apt-cache depends --important "$@" |
		awk '$1 ~ /^(Pre)?Depends:$/ && $2 ~ /^lib/ && $2 !~ /^libjs-/ { print $2 }' | sort -u
}

unpack() {
	local debs deb tool program
	debs=$(mktemp -d)
	(cd "$debs" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@")
	mkdir -p "$TOOLS/bin" "$TOOLS/root"
	for deb in "$debs"/*.deb; do
		dpkg-deb -x "$deb" "$TOOLS/root"
	done
	rm -r "$debs"
	for tool in "${UNPACKED_TOOLS[@]}"; do
		for program in {usr/,}{s,}bin/"${tool%%:*}"; do
			[ ! -x "$TOOLS/root/$program" ] || ln -sf "../root/$program" "$TOOLS/bin/"
		done
	done
}

install_tools() {
	local installed unpacked libraries=() left
	mapfile -t installed < <(missing_packages "${INSTALLED_TOOLS[@]}")
	mapfile -t unpacked < <(missing_packages "${UNPACKED_TOOLS[@]}")
	[ $((${#installed[@]} + ${#unpacked[@]})) -gt 0 ] || return 0
	have apt-get || die "install these Debian packages' equivalents: ${installed[*]} ${unpacked[*]}"

	echo "fetching: ${installed[*]} ${unpacked[*]}"
	apt_as_root update
	if [ ${#unpacked[@]} -gt 0 ]; then
		mapfile -t libraries < <(libraries_of "${unpacked[@]}")
		unpack "${unpacked[@]}"
	fi
	apt_as_root install --no-upgrade "${installed[@]}" "${libraries[@]}"
	left=$(missing_packages "${INSTALLED_TOOLS[@]}" "${UNPACKED_TOOLS[@]}")
	[ -z "$left" ] || die "these packages did not supply their command: $left"
}

have_bpf_compiler() { have clang-14 && have llvm-strip-14 && [ -e /usr/include/bpf/bpf_helpers.h ]; }

# install_bpf_compiler installs the one version whose output is committed.
install_bpf_compiler() {
	local packages=(clang-14 llvm-14 libbpf-dev)
	if have_bpf_compiler; then
		return 0
	fi
	have apt-get || die "install these Debian 12 packages' equivalents: ${packages[*]}"
	echo "fetching: ${packages[*]}"
	apt_as_root update
	apt_as_root install --no-upgrade "${packages[@]}"
}

# static runs a command with the Go settings of a release. All but the race
# detector use them, so that each package is compiled once for all. The tag
# keeps the command-line library's Markdown converter out of the programs.
static() {
	CGO_ENABLED=0 GOFLAGS="$(go env GOFLAGS) -trimpath -tags=urfave_cli_no_docs" "$@"
}

# install_go_tool builds PACKAGE@VERSION into .tools, unless PATH has that
# version. Optimising a tool costs more time than it saves, except in the linter's
# analysers; the standard library is shared with our own builds.
install_go_tool() {
	local tool=$1 package=${1%@*} found
	if found=$(command -v "${package##*/}") && [ "$(module_version "$found")" = "${tool#*@}" ]; then
		return 0
	fi
	GOBIN=$TOOLS/bin static go install -ldflags='-s -w' \
		-gcflags='all=-N -l -dwarf=false' -gcflags='std=' \
		-gcflags='honnef.co/...=-dwarf=false' -gcflags='golang.org/x/tools/...=-dwarf=false' "$tool"
}

# install_current_nats keeps it apart from Debian's, which has the same name.
install_current_nats() {
	local home=$TOOLS/current-nats
	[ "$(module_version "$home/bin/nats-server" 2>/dev/null)" = "${NATS_SERVER#*@}" ] ||
		TOOLS=$home install_go_tool "$NATS_SERVER"
}

# module_version prints the version that Go recorded in a binary.
module_version() { go version -m "$1" | awk '$1 == "mod" { print $3 }'; }
