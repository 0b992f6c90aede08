// Package systemd installs the .deb under a real systemd, and puts its units through
// their life. Its tests run only inside the container of scripts/systemdtest.
package systemd
