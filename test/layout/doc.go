// Package layout holds the module to its design: which groups of packages may import which.
package layout
