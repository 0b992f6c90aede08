// Package history defines what may be asked about past intervals, and does the
// arithmetic that every Store shares. docs/history.md defines the figures.
//
// # Vocabulary
//
//   - A Store answers queries. Package sqlite is the one in a file, and package recent
//     the one in memory.
//   - A Sum is any number of one Key's intervals, merged. A roll-up is the stored Sum
//     of a minute or an hour, which outlives the intervals in it.
//   - A tier is the intervals, the minutes or the hours. Each has its own Retention.
//   - A sketch counts times in bins, so that quantiles can be had from merged Sums.
//   - A Gap says why a step of a Chart has no counts.
//
// # The file format
//
// Every release must open the files of schema versions 1 and 2. Their bytes are given by
// layout.go, package record, the bins in samples.go, and sqlite/pack.go and residue.go. They are
// pinned by the golden files in sqlite/testdata.
//
// Nothing here takes a lock. A Sum or a Chart belongs to one goroutine.
package history
