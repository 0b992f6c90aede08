// Package sqlite keeps the history in a file. See docs/history.md.
//
// SQLite writes whole pages, and each of them twice. A table in the order of its flows
// would so cost 8 KiB for every flow every second. Here a record is written in three
// steps, each of which fills the pages that it touches.
//
//  1. Each second's intervals become one row of the journal. They are pending: served
//     from memory, and read back from the journal after a restart.
//  2. Once a minute they are settled. Each series' intervals of a minute become one piece,
//     and their roll-up another. The journal is emptied in the same transaction.
//  3. Once an hour the minutes' roll-ups are folded into the table of hours. Until then
//     they are listed as unfolded, and a query of the hours adds them itself.
//
// # Vocabulary
//
//   - A series is one history.Key, and has an id. A shelf is 32 series with neighbouring ids.
//   - A pack is a row with a shelf's pieces of one minute. It never changes: a latecomer goes
//     into another pack of the same minute.
//   - A loose row is an interval or a minute's roll-up of schema version 1, which had a row
//     for each. These stay where they are, and are read until they expire.
//   - The log is SQLite's write-ahead log.
//
// # Goroutines and locks
//
// One goroutine writes. Store.mu guards the queue and the status, and is never held while
// waiting for the disk. database.committing makes a query's snapshot of the file agree with
// its pending records. Neither is taken while the other is held.
package sqlite
