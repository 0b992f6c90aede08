// Package vmtest tests the real programs with kernel features that a build
// machine may lack. Its tests run only inside the guest of scripts/vmtest.
package vmtest
