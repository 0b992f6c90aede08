package sqlite

// version1 is a file of the first release. It must never change.
const version1 = `
PRAGMA application_id = 0x464c504d;
PRAGMA user_version = 1;
CREATE TABLE series (
	id INTEGER PRIMARY KEY,
	flow TEXT NOT NULL, method TEXT NOT NULL, direction TEXT NOT NULL,
	rolled INTEGER NOT NULL DEFAULT 0,
	intervals_expired INTEGER NOT NULL DEFAULT 0,
	minutes_expired INTEGER NOT NULL DEFAULT 0,
	hours_expired INTEGER NOT NULL DEFAULT 0,
	UNIQUE (flow, method, direction)
) STRICT;
CREATE TABLE intervals (
	series INTEGER, time INTEGER, span INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (series, time)
) STRICT, WITHOUT ROWID;
CREATE TABLE minutes (series INTEGER, time INTEGER, data BLOB NOT NULL, PRIMARY KEY (series, time)) STRICT, WITHOUT ROWID;
CREATE TABLE hours (series INTEGER, time INTEGER, data BLOB NOT NULL, PRIMARY KEY (series, time)) STRICT;
CREATE TABLE alarms (
	id INTEGER PRIMARY KEY, time INTEGER NOT NULL,
	flow TEXT NOT NULL, method TEXT NOT NULL, direction TEXT NOT NULL, change TEXT NOT NULL, json TEXT NOT NULL,
	UNIQUE (flow, time, method, direction, change)
) STRICT;
CREATE INDEX alarms_by_time ON alarms (time);
INSERT INTO series (id, flow, method, direction) VALUES (1, 'voice', 'fpm', 'forward');
-- 10 of 100 packets lost, in the second up to 2026-01-01T00:00:01Z.
INSERT INTO intervals VALUES (1, 1767225601000000000, 1000000000, x'00046f6bc00e7061636b657473c80103b401142080a8d6b9070000');
`
