package host

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"syscall"
	"testing"

	"github.com/flowpm/flowpm/internal/program/config"
)

func TestOnlyTheJournalIsGivenPriorities(t *testing.T) {
	other, journal, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer other.Close()
	defer journal.Close()
	file, err := os.Create(t.TempDir() + "/log")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	var stat syscall.Stat_t
	if err := syscall.Fstat(int(journal.Fd()), &stat); err != nil {
		t.Fatal(err)
	}
	t.Setenv("JOURNAL_STREAM", fmt.Sprintf("%d:%d", stat.Dev, stat.Ino))

	for stderr, want := range map[*os.File]string{journal: "<3><4><6><7>", file: ""} {
		for _, json := range []bool{false, true} {
			var out bytes.Buffer
			log := NewLogger(config.Host{JSON: json}, WithPriorities(&out, stderr), slog.LevelDebug)
			log.Error("a")
			log.Warn("b\nc")
			log.Info("level=ERROR")
			log.Debug("d")
			if got := regexp.MustCompile(`(time=|\{"time).*\n`).ReplaceAllString(out.String(), ""); got != want {
				t.Errorf("got %q, want the priorities %q", &out, want)
			}
		}
	}
}
