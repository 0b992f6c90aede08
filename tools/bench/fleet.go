package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

// fleetPort is the destination port of a fleet's first flow.
const fleetPort = 10000

// fleet is `fpm-initiator serve` on A, measuring flows toward fpm-responder on B.
// Each flow is named by its number.
type fleet struct {
	plane    string
	flows    int
	interval time.Duration

	path                 *lab.Path
	initiator, responder *process
	launched             time.Time
	// finished yields the Initiator's output.
	finished func() ([]byte, error)
}

// run calls use once every flow has had a record.
func (f fleet) run(ctx context.Context, use func(*fleet) error) error {
	most := strconv.Itoa(f.flows)
	s := server{"listening", []string{"fpm-responder", "--dataplane", f.plane, "--max-sessions", most, "--max-sessions-per-source", most}}
	return withServer(ctx, lab.Direct, s, func(path *lab.Path, responder *process) error {
		f.path, f.responder = path, responder
		config, err := os.CreateTemp("", "flows-*.toml")
		if err != nil {
			return err
		}
		defer os.Remove(config.Name())
		if _, err := config.Write(f.config()); errors.Join(err, config.Close()) != nil {
			return fmt.Errorf("cannot write %s", config.Name())
		}
		f.launched = time.Now()
		f.initiator, err = start(ctx, path.A, true, "fpm-initiator", "serve", "--json", "--dataplane", f.plane, "--config", config.Name())
		if err != nil {
			return err
		}
		if err := f.awaitRecords(); err != nil {
			f.initiator.kill()
			return err
		}
		f.finished = inBackground(f.initiator.finish)
		defer func() { _ = f.initiator.cmd.Process.Kill(); _, _ = f.finished() }()
		return use(&f)
	})
}

func inBackground(read func() ([]byte, error)) func() ([]byte, error) {
	var out []byte
	var err error
	done := make(chan struct{})
	go func() { out, err = read(); close(done) }()
	return func() ([]byte, error) { <-done; return out, err }
}

func (f *fleet) config() (text []byte) {
	for i := range f.flows {
		text = fmt.Appendf(text, "[[flow]]\nname = \"%d\"\nresponder = \"%s\"\ndport = %d\ninterval = \"%s\"\n",
			i, f.path.B.Addr(lab.IPv4), fleetPort+i, f.interval)
	}
	return text
}

// awaitRecords does not decode them, which would take the daemons' processor time.
func (f *fleet) awaitRecords() error {
	heard := map[string]bool{}
	for len(heard) < f.flows {
		if err := f.initiator.await(`"status":"idle"`); err != nil {
			return errors.New("fpm-initiator ended before every flow had a record")
		}
		_, rest, _ := bytes.Cut(f.initiator.lines.Bytes(), []byte(`"flow":"`))
		name, _, _ := bytes.Cut(rest, []byte(`"`))
		heard[string(name)] = true
	}
	return nil
}

// fleetPackets is how many packets send gives a flow.
func fleetPackets(flow int) int64 { return int64(1 + flow%3) }

func (f *fleet) send() error {
	conn, err := f.path.A.ListenUDP(f.path.A.AddrPort(lab.IPv4, 0))
	if err != nil {
		return err
	}
	defer conn.Close()
	payload, to := make([]byte, 100), f.path.B.Addr(lab.IPv4)
	for i := range f.flows {
		for range fleetPackets(i) {
			if _, err := conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(to, uint16(fleetPort+i))); err != nil {
				return err
			}
		}
	}
	return nil
}

// fleetRecord is the part of an interval or a summary that is judged.
type fleetRecord struct {
	Type     string
	Flow     int `json:",string"`
	Time     time.Time
	Status   report.Status
	Duration time.Duration `json:"duration_ns"`
	Sent     int64         `json:"sent_packets"`
	Received int64         `json:"received_packets"`
}

// stop ends the Initiator cleanly, and returns its records.
func (f *fleet) stop() (intervals, summaries []fleetRecord, err error) {
	if err := f.initiator.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		return nil, nil, err
	}
	out, err := f.finished()
	if err != nil {
		return nil, nil, err
	}
	for line := range bytes.Lines(out) {
		var r fleetRecord
		if err := json.Unmarshal(line, &r); err != nil {
			return nil, nil, fmt.Errorf("%w in %s", err, line)
		}
		switch r.Type {
		case "interval":
			intervals = append(intervals, r)
		case "summary":
			summaries = append(summaries, r)
		}
	}
	return intervals, summaries, nil
}
