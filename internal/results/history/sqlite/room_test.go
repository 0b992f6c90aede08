package sqlite

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const smallDiskEnv = "FLOWPM_HISTORY_DISK"

// onSmallDisk runs the test again in a mount namespace of its own, with a path on a tmpfs of 2 MiB.
func onSmallDisk(t *testing.T, test func(path string)) {
	if dir := os.Getenv(smallDiskEnv); dir != "" {
		check(t, unix.Mount("none", dir, "tmpfs", 0, "size=2m"))
		test(filepath.Join(dir, "h.db"))
		return
	}
	labtest.NeedLab(t)
	t.Parallel()
	inner := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	inner.Env = append(os.Environ(), smallDiskEnv+"="+t.TempDir())
	inner.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if out, err := inner.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Errorf("%v:\n%s", err, out)
	}
}

// fill takes all the room that is left beside a path, but for so many bytes.
func fill(t *testing.T, path string, leave int64) {
	t.Helper()
	file, err := os.OpenFile(path+".fill", os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	check(t, err)
	defer file.Close()
	for err == nil {
		_, err = file.Write(make([]byte, 64<<10))
	}
	if !errors.Is(err, unix.ENOSPC) {
		t.Fatal(err)
	}
	info, err := file.Stat()
	check(t, err)
	check(t, file.Truncate(info.Size()-leave))
}

// feeder gives a Store bulky intervals, which each lost one packet, in simulated time.
type feeder struct {
	*Store
	t      *testing.T
	random *rand.Rand
	now    time.Duration
	// stored counts those of all the Stores that it has fed.
	given, stored int64
}

func newFeeder(t *testing.T, path string) *feeder {
	return &feeder{Store: openAt(t, path), t: t, random: rand.New(rand.NewPCG(1, 2))}
}

// step reports whether its records were stored.
func (f *feeder) step() bool {
	before := f.Status().Stored
	for range 3 {
		f.now += period
		iv := interval(f.now, period, 1)
		var noise strings.Builder
		for range 400 {
			fmt.Fprintf(&noise, "%x", f.random.Uint64())
		}
		iv.DelayReason = report.Some(noise.String())
		f.Record(iv)
		f.given++
	}
	f.Step(epoch.Add(f.now))
	f.stored += f.Status().Stored - before
	return f.Status().Stored > before
}

func (f *feeder) until(what string, happened func() bool) {
	f.t.Helper()
	for range 500 {
		if happened() {
			return
		}
	}
	f.t.Fatalf("not %s: %+v", what, f.Status())
}

// wantWhole demands a sound file, and a report of just what was stored.
func (f *feeder) wantWhole() {
	f.t.Helper()
	var verdict string
	check(f.t, f.readers.QueryRowContext(f.t.Context(), "PRAGMA integrity_check").Scan(&verdict))
	r := reportOf(f.t, f.Store, 0, f.now)
	if verdict != "ok" || r.LostPackets.Value != f.stored || r.Measured != time.Duration(f.stored)*period {
		f.t.Fatalf("the file is %q, and of %d intervals stored reports %+v", verdict, f.stored, r)
	}
}

func (f *feeder) wantFull() {
	f.t.Helper()
	if got := f.Status(); !got.DiskFull || got.Error.Value != "the disk is full" || got.Dropped == 0 {
		f.t.Errorf("%+v", got)
	}
}

func TestWritingResumesAfterAFullDisk(t *testing.T) {
	onSmallDisk(t, func(path string) {
		f := newFeeder(t, path)
		f.step()
		fill(t, path, 0)
		f.until("full", func() bool { return !f.step() })
		f.wantFull()
		f.wantWhole()
		check(t, os.Remove(path+".fill"))
		stored := f.step()
		if got := f.Status(); !stored || got.DiskFull || got.Error.Known || got.Stored+got.Dropped != f.given {
			t.Errorf("of %d records: %+v", f.given, got)
		}
		f.wantWhole()
	})
}

func TestAHistoryThatFilledItsDiskRestartsExpiresAndGoesOn(t *testing.T) {
	onSmallDisk(t, func(path string) {
		f := newFeeder(t, path)
		f.until("full", func() bool { return !f.step() })
		f.wantFull()
		check(t, f.release())
		f.file = nil
		fill(t, path, 0)
		f.Store = openAt(t, path)
		f.wantWhole()

		f.SetRetention(history.Retention{Intervals: 20 * time.Minute, Minutes: time.Hour, Hours: 100 * time.Hour})
		f.until("stored again", f.step)
		for range 70 {
			fill(t, path, 0)
			if !f.step() {
				t.Fatalf("at %s: %+v", f.now, f.Status())
			}
		}
		if !f.Status().DiskFull {
			t.Error("the disk is not said to be full")
		}
		f.wantWhole()
	})
}

func TestAStartOnAFullDiskSaysSoAndWaitsForRoom(t *testing.T) {
	onSmallDisk(t, func(path string) {
		fill(t, path, 0)
		s, err := Open(path, history.DefaultRetention, quiet)
		check(t, err)
		if _, err := s.Report(t.Context(), query(0, time.Hour, 1)); err == nil || !strings.Contains(err.Error(), "the disk is full") || !s.Status().DiskFull {
			t.Errorf("got %v, %+v", err, s.Status())
		}
		iv := interval(time.Since(epoch), period, 1)
		s.Record(iv)
		labtest.Eventually(t, "the record to be dropped", func() bool { return s.Status().Dropped == 1 })
		check(t, os.Remove(path+".fill"))
		labtest.Eventually(t, "the trouble to end", func() bool { return !s.Status().DiskFull && !s.Status().Error.Known })
		s.Record(iv)
		check(t, s.Close())
		if got := s.Status(); got.Stored != 1 {
			t.Errorf("%+v", got)
		}
	})
}

func TestAMigrationSurvivesRunningOutOfRoomAtAnyPoint(t *testing.T) {
	onSmallDisk(t, func(path string) {
		released, err := os.ReadFile(build(t, schema1+golden(t, "version1.sql")))
		check(t, err)
		check(t, os.WriteFile(path, released, 0o600))
		s, failures := newStoreAt(path, migrations, history.DefaultRetention, quiet), 0
		for room := int64(0); !s.attached; room += 4096 {
			fill(t, path, room)
			if err := s.attach(); errors.Is(err, errFull) {
				failures++
			} else {
				check(t, err)
			}
		}
		close(s.tried)
		wantReleasedAnswers(t, s)
		wantSpecimens(t, s)
		check(t, s.release())
		if failures < 2 {
			t.Errorf("%d attempts lacked room, want one with none and one with too little", failures)
		}
	})
}
