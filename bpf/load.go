package bpf

import (
	"github.com/cilium/ebpf"
)

// datagramsPerCPU keeps the table of incomplete datagrams from starving. Each processor
// may hold back 128 of its entries, whether or not it uses them.
const datagramsPerCPU = 256

// loadStage loads an object whose programs run after those of entry.c, and share their
// account of the packet at hand.
func loadStage[Objects any](describe func() (*ebpf.CollectionSpec, error), into *Objects, entry *entryObjects) error {
	spec, err := describe()
	if err != nil {
		return loadError(err)
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return loadError(err)
	}
	if datagrams := spec.Maps["datagrams"]; datagrams != nil {
		datagrams.MaxEntries = max(datagrams.MaxEntries, uint32(cpus)*datagramsPerCPU)
	}
	shared := map[string]*ebpf.Map{"passages": entry.Passages}
	if err := spec.LoadAndAssign(into, &ebpf.CollectionOptions{MapReplacements: shared}); err != nil {
		return loadError(err)
	}
	return nil
}
