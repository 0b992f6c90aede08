package main

import (
	"context"
	"encoding/json"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

var irttServer = server{"listener on", []string{"irtt", "server", "-i", "0", "-b", "0.0.0.0:2112"}}

func startIRTT(ctx context.Context, path *lab.Path, interval, duration string) (*process, error) {
	return start(ctx, path.A, false, "irtt", "client", "-Q", "-o", "-", "-i", interval, "-d", duration, path.B.AddrPort(lab.IPv4, 2112).String())
}

type irttStats struct {
	SendDelay struct{ Median time.Duration } `json:"send_delay"`
	Answered  float64                        `json:"packets_received"`
}

// irttStats is finish for irtt's client.
func (p *process) irttStats() (irttStats, error) {
	var result struct{ Stats irttStats }
	out, err := p.finish()
	if err == nil {
		err = json.Unmarshal(out, &result)
	}
	return result.Stats, err
}
