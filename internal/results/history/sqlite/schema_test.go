package sqlite

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
)

func build(t *testing.T, script string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "h.db")
	db, err := connect(path, 1)
	check(t, err)
	_, err = db.ExecContext(t.Context(), script+"; PRAGMA journal_mode = WAL")
	check(t, err)
	check(t, db.Close())
	return path
}

func TestVersion1OpensAndMigratesWholeOrNotAtAll(t *testing.T) {
	path := build(t, version1)
	next := append(slices.Clone(migrations), migration{script: "ALTER TABLE series ADD COLUMN note TEXT"})
	if _, err := open(path, append(slices.Clone(next), migration{script: "nonsense"}), history.DefaultRetention, quiet); err == nil {
		t.Fatal("a broken migration passed")
	}
	for _, steps := range [][]migration{migrations, next, next} {
		s, err := open(path, steps, history.DefaultRetention, quiet)
		check(t, err)
		r := reportOf(t, s, 0, time.Minute)
		if r.SentPackets.Value != 100 || r.LostPackets.Value != 10 || r.Measured != time.Second {
			t.Errorf("at version %d: %+v", len(steps), r)
		}
		check(t, s.release())
	}
	if _, err := Open(path, history.DefaultRetention, quiet); err == nil {
		t.Error("a migrated file was opened by the older version")
	}
}

func TestOtherFilesAreRefusedUntouched(t *testing.T) {
	notes := filepath.Join(t.TempDir(), "notes")
	check(t, os.WriteFile(notes, []byte("some notes"), 0o600))
	for path, want := range map[string]string{
		build(t, version1+"PRAGMA user_version = 99"): "upgrade flowpm",
		build(t, "CREATE TABLE other (a)"):            "not a flowpm history",
		notes:                                         "not a flowpm history",
	} {
		before, err := os.ReadFile(path)
		check(t, err)
		if _, err := Open(path, history.DefaultRetention, quiet); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		after, err := os.ReadFile(path)
		check(t, err)
		if files, _ := os.ReadDir(filepath.Dir(path)); len(files) != 1 || !bytes.Equal(before, after) {
			t.Errorf("the file changed, or has company: %v", files)
		}
	}
}

func TestAFileServesOneDaemon(t *testing.T) {
	if _, err := Open(newStore(t).file.Name(), history.DefaultRetention, quiet); err == nil || !strings.Contains(err.Error(), "another daemon") {
		t.Errorf("got %v", err)
	}
}
