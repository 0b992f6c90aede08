// Package browser drives the page in Chromium, against the running lab. Its
// tests are left out of race builds: the code under test runs in other
// processes, and the browser's client is slow to compile.
package browser
