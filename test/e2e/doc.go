// Package e2e tests the real binaries on a real kernel, in the lab. Expected
// figures come from the link's own counts, the traffic sent or an outside tool.
package e2e
