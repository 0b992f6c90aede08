// Package compat holds this tree to what its releases promised. It runs each release's
// programs against today's in the lab, and looks for all that a release offered.
// The file "releases" lists the commits, and scripts/compat builds them.
package compat
