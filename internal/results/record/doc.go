// Package record names a result, and lists its fields once for all that keep results
// in binary: live, recent and history.
//
// A record is a report.Interval as bytes. Its Key and its Time are not among them,
// since each keeper finds records by those, and holds them in its own way.
//
// The bytes are version 1 and then the tail. Version 1 is what the first release wrote
// to history files, and never changes. The tail has the fields that came later, each
// behind a tag and only if it is set. An older program stops where its knowledge ends,
// and a newer one finds the missing fields unknown, so a new field needs no migration.
//
// To add a field to report.Interval, add it to the end of tail with the next tag. That
// holds for a field of a Segment or a DelayBatch too: code it there for every item. A
// test fails until this is done.
//
// The package has no state and takes no lock.
package record
