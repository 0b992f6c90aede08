package sqlite

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
)

const victimEnv = "FLOWPM_HISTORY_VICTIM"

// writeAndHang tells what it serves once a later transaction has spilled into
// the log, and leaves that transaction open.
func writeAndHang(t *testing.T, path string) {
	s, err := open(path, migrations, history.DefaultRetention, quiet)
	check(t, err)
	for n := range time.Duration(50) {
		s.Record(interval((n+1)*period, period, 1))
	}
	s.Step(epoch.Add(10 * time.Minute)) // settles some, and leaves the rest in the journal
	check(t, s.change(0, func(tx *txn) error {
		_, err := tx.tx.ExecContext(t.Context(), `PRAGMA cache_size = 2; DELETE FROM minute_packs; DELETE FROM interval_packs; DELETE FROM journal;
			INSERT INTO hours VALUES (1, 1, zeroblob(200000))`)
		check(t, err)
		page, err := s.Intervals(t.Context(), query(0, time.Hour, 99))
		fmt.Println(len(page.Items))
		time.Sleep(time.Minute)
		return err
	}))
}

// killAtFirstLine runs the test again as the victim, and returns the line that it printed.
func killAtFirstLine(t *testing.T, path string) string {
	victim := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	victim.Env = append(os.Environ(), victimEnv+"="+path)
	out, err := victim.StdoutPipe()
	check(t, err)
	check(t, victim.Start())
	line, _ := bufio.NewReader(out).ReadString('\n')
	check(t, victim.Process.Kill())
	_ = victim.Wait()
	return line
}

func TestSIGKILLInMidMigrationLeavesTheReleasedFile(t *testing.T) {
	if path := os.Getenv(victimEnv); path != "" {
		hanging := migration{migrations[1].script, func(tx *txn) error {
			check(t, migrations[1].finish(tx))
			_, err := tx.tx.ExecContext(t.Context(), "PRAGMA cache_size = 2; INSERT INTO journal VALUES (99, zeroblob(200000))")
			check(t, err)
			fmt.Println("half-way")
			time.Sleep(time.Minute)
			return nil
		}}
		_, err := open(path, []migration{migrations[0], hanging}, history.DefaultRetention, quiet)
		t.Fatal(err)
	}
	path := build(t, schema1+golden(t, "version1.sql"))
	if line := killAtFirstLine(t, path); line != "half-way\n" {
		t.Fatalf("the victim said %q", line)
	}
	wantReleasedAnswers(t, openAt(t, path))
}

func TestSIGKILLInMidWriteKeepsWhatWasServed(t *testing.T) {
	if path := os.Getenv(victimEnv); path != "" {
		writeAndHang(t, path)
	}
	path := filepath.Join(t.TempDir(), "h.db")
	served := killAtFirstLine(t, path)

	s, err := open(path, migrations, history.DefaultRetention, quiet)
	check(t, err)
	page, err := s.Intervals(t.Context(), query(0, time.Hour, 99))
	check(t, err)
	if lost := reportOf(t, s, 0, time.Hour).LostPackets.Value; served != "50\n" || len(page.Items) != 50 || lost != 50 {
		t.Errorf("served %q, kept %d, with %d packets lost; want 50 of each", served, len(page.Items), lost)
	}
	check(t, s.release())
}
