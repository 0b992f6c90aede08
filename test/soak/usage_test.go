package soak

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// resource is something that a daemon could leak, with how far it may rise and still be flat.
type resource struct {
	name  string
	slack float64
	// perSession is how much of it one of a Responder's sessions may hold. In nftables, a
	// second session for one flow needs a whole lane.
	perSession float64
	// settlesSlowly is true if only a long run shows the trend: the heap grows at
	// first, and sessions come and go.
	settlesSlowly bool
}

var (
	memory      = resource{"memory (kB)", 3000, 0, true}
	descriptors = resource{"descriptors", 2, 0, false}
	goroutines  = resource{"goroutines", 3, 0, false}
	nftObjects  = resource{"nft objects", 0, 60, true}
	bpfEntries  = resource{"bpf entries", 0, 2, true}
	resources   = []resource{memory, descriptors, goroutines, nftObjects, bpfEntries}
)

// sample notes what the long-lived daemons hold.
func (s *site) sample() {
	for _, d := range s.daemons {
		if slices.Contains(s.victims, d) {
			continue
		}
		proc := fmt.Sprint("/proc/", d.current().Pid())
		open, err := filepath.Glob(proc + "/fdinfo/*")
		labtest.Check(s.t, err)
		now := map[resource]float64{
			memory:      field(proc+"/status", "RssAnon:"),
			descriptors: float64(len(open)),
			goroutines:  sumOf("go_goroutines ", d.get("/metrics")),
			bpfEntries:  s.hashEntries(open),
		}
		if d.role != mcp {
			// Tables, chains, rules, sets and counters have handles, and a map's elements have colons.
			// A timetable's sets are left out, since its first renewal makes their spare edition.
			ruleset := s.nft(d.host, "--handle", "list ruleset")
			now[nftObjects] = float64(strings.Count(ruleset, "# handle") + strings.Count(ruleset, " : ") - strings.Count(ruleset, "set windows"))
		}
		for r, amount := range now {
			d.usage[r] = append(d.usage[r], amount)
		}
	}
}

// sumOf adds up the numbers that follow a key at the start of a line.
func sumOf(key, text string) (sum float64) {
	for line := range strings.Lines(text) {
		if rest, found := strings.CutPrefix(line, key); found {
			n, _ := strconv.ParseFloat(strings.Fields(rest)[0], 64) // the kernel and Prometheus write numbers there
			sum += n
		}
	}
	return sum
}

func field(path, key string) float64 {
	text, _ := os.ReadFile(path) // a descriptor may have closed since it was listed
	return sumOf(key, string(text))
}

// hashEntries counts the keys in the maps among a process's descriptors. Arrays cannot grow.
func (s *site) hashEntries(fdinfos []string) (entries float64) {
	for _, path := range fdinfos {
		m, err := ebpf.NewMapFromID(ebpf.MapID(field(path, "map_id:")))
		if errors.Is(err, os.ErrNotExist) {
			continue
		}
		labtest.Check(s.t, err)
		if m.Type() != ebpf.Array && m.Type() != ebpf.PerCPUArray {
			for key, _ := m.NextKeyBytes(nil); key != nil; key, _ = m.NextKeyBytes(key) { // some maps have no keys to list
				entries++
			}
		}
		labtest.Check(s.t, m.Close())
	}
	return entries
}

// slack is how far a resource may rise. A Responder keeps a killed Initiator's sessions until it needs their room.
func (d *daemon) slack(r resource) float64 {
	const liveSessions = 2
	if d.role != responder {
		return r.slack
	}
	return r.slack + (maxSessions-liveSessions)*r.perSession
}

// trend returns the least of the second quarter of some samples, and of the last. A leak
// raises that floor; garbage does not.
// A short run has too few for that, so its two calm spells are compared.
func trend(samples []float64) (early, late float64) {
	n := len(samples)
	if *duration < longRun {
		return slices.Min(samples[:min(n, calmSamples)]), slices.Min(samples[max(0, n-calmSamples):])
	}
	return slices.Min(samples[n/4 : n/2+1]), slices.Min(samples[n*3/4:])
}
