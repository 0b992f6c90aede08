package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

// watchedMCP is an fpm-mcp on loopback, and what its output has told.
type watchedMCP struct {
	cmd       *exec.Cmd
	collector ipfpm.Endpoint
	api       string
	// heapMiB is what the latest collection left; ok counts the flows that said so.
	heapMiB, ok atomic.Int64
}

var (
	loopbackAddress = regexp.MustCompile(`127\.0\.0\.1:\d+`)
	collectedHeap   = regexp.MustCompile(`\d+->\d+->\d+ MB`)
)

func (m *watchedMCP) start() error {
	pipe, err := m.cmd.StdoutPipe()
	if err != nil {
		return err
	}
	m.cmd.Stderr = m.cmd.Stdout
	if err := m.cmd.Start(); err != nil {
		return err
	}
	lines := bufio.NewScanner(pipe)
	for (m.api == "" || m.collector.Port == 0) && err == nil && lines.Scan() {
		switch address := loopbackAddress.FindString(lines.Text()); {
		case strings.Contains(lines.Text(), "collecting reports"):
			m.collector, err = ipfpm.ParseEndpoint("tcp://" + address)
		case address != "":
			m.api = "http://" + address + "/api/v1/"
		}
	}
	go m.follow(lines)
	return err
}

func (m *watchedMCP) follow(lines *bufio.Scanner) {
	for lines.Scan() {
		var atStart, atEnd, marked int64
		switch line := lines.Text(); {
		case strings.Contains(line, " status=ok "):
			m.ok.Add(1)
		case strings.Contains(line, " MB, "):
			// All that is allocated during a collection is marked, live or not.
			if _, err := fmt.Sscanf(collectedHeap.FindString(line), "%d->%d->%d", &atStart, &atEnd, &marked); err == nil {
				m.heapMiB.Store(marked - (atEnd - atStart))
			}
		}
	}
}

// mcpProgress is the work that an MCP has done so far.
type mcpProgress struct {
	results int
	cpu     time.Duration
}

func (m *watchedMCP) awaitResults(ctx context.Context, least int) (p mcpProgress, err error) {
	for ; err == nil && p.results < least; time.Sleep(20 * time.Millisecond) {
		p.results, err = m.results(ctx)
	}
	var t unix.Timespec
	cpuClock := int32(^m.cmd.Process.Pid<<3 | 2) // as clock_getcpuclockid(3) makes it
	err = errors.Join(err, unix.ClockGettime(cpuClock, &t))
	p.cpu = time.Duration(t.Nano())
	return p, err
}

func (m *watchedMCP) results(ctx context.Context) (int, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, m.api+"history", nil)
	if err != nil {
		return 0, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	var history struct{ Stored int }
	err = json.NewDecoder(response.Body).Decode(&history)
	return history.Stored, err
}
