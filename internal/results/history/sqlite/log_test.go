package sqlite

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// withShortLog is a feeder whose steps each add a fifth or so of the log's usual size.
func withShortLog(t *testing.T) *feeder {
	f := newFeeder(t, filepath.Join(t.TempDir(), "history.db"))
	f.disk.logSize = 512 << 10
	f.step()
	return f
}

// wantBoundedLog allows for the step in which the log reaches its limit.
func (f *feeder) wantBoundedLog() {
	f.t.Helper()
	info, err := os.Stat(f.path + "-wal")
	check(f.t, err)
	if info.Size() > 5*f.disk.logSize {
		f.t.Fatalf("the log has %d bytes", info.Size())
	}
}

func TestOverlappingQueriesDoNotGrowTheLog(t *testing.T) {
	f := withShortLog(t)
	ctx, stop := context.WithCancel(t.Context())
	var readers sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			for ctx.Err() == nil {
				// Each sees every interval once, wherever it has just been moved to.
				page, err := f.Report(t.Context(), query(0, 1000*period, 1))
				if err != nil || page.Items[0].Delay.Value.Max != page.Items[0].Measured/1000 {
					t.Errorf("got %+v, %v", page, err)
					return
				}
			}
		})
	}
	for range 32 {
		f.step()
		f.wantBoundedLog()
	}
	stop()
	readers.Wait()
	f.step()
	if f.stored != f.given {
		t.Errorf("%d of %d were stored", f.stored, f.given)
	}
}

func TestAReaderThatNeverEndsStopsTheLogAndCostsNoRecord(t *testing.T) {
	f := withShortLog(t)
	_, err := f.writer.ExecContext(t.Context(), "PRAGMA busy_timeout = 1")
	check(t, err)
	outside := exec.CommandContext(t.Context(), labtest.Tool(t, "sqlite3"), f.path)
	commands, err := outside.StdinPipe()
	check(t, err)
	answers, err := outside.StdoutPipe()
	check(t, err)
	check(t, outside.Start())
	_, err = commands.Write([]byte("BEGIN; SELECT count(*) FROM series;\n"))
	check(t, err)
	_, err = answers.Read(make([]byte, 1))
	check(t, err)

	f.until("held", func() bool { return !f.step() })
	for range 20 {
		f.step()
	}
	f.wantBoundedLog()
	f.wantWhole()
	labtest.WantText(t, f.Status().Error.Value, "another program has been reading")

	check(t, commands.Close())
	check(t, outside.Wait())
	f.step()
	info, err := os.Stat(f.path + "-wal")
	check(t, err)
	if f.stored != f.given || f.Status().Error.Known || info.Size() > 3*f.disk.logSize {
		t.Errorf("of %d records: %+v, with a log of %d bytes", f.given, f.Status(), info.Size())
	}
	f.wantWhole()
}

func TestTheManualsBackupIsWholeUnderWrites(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/history.md")
	check(t, err)
	command := regexp.MustCompile(`(?m)^    sqlite3 .*copy\.db.*$`).Find(manual)
	if command == nil {
		t.Fatal("the manual has no command for a backup")
	}
	labtest.Tool(t, "sqlite3")
	f := withShortLog(t)
	for range 20 {
		f.step()
	}
	before, dir := f.stored, filepath.Dir(f.path)
	backup := exec.CommandContext(t.Context(), "sh", "-c", strings.ReplaceAll(string(command), "/var/lib/flowpm", dir))
	backup.Dir = dir
	check(t, backup.Start())
	ended := make(chan error, 1)
	go func() { ended <- backup.Wait() }()
	for n := 0; n < 200 && len(ended) == 0; n++ {
		f.step()
	}
	check(t, <-ended)

	restored := &feeder{Store: openAt(t, filepath.Join(dir, "copy.db")), t: t, now: f.now}
	page, err := restored.Intervals(t.Context(), query(0, f.now, 1000))
	check(t, err)
	restored.stored = int64(len(page.Items))
	if restored.stored < before {
		t.Errorf("the copy has %d intervals, and %d were served before it was made", restored.stored, before)
	}
	restored.wantWhole()
}
