// Package kernel links the data planes, for the programs that count packets.
package kernel

import (
	"github.com/flowpm/flowpm/bpf"
	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/flowpm/flowpm/nft"
)

// Host acts in the network namespace of the thread that uses it.
func Host() dataplane.Host {
	return dataplane.Host{OpenNFT: opener(nft.Open), OpenBPF: opener(bpf.Open), IPsec: new(policyCache).protection, OpenTopology: topology.Open}
}

func opener[P dataplane.Plane](open func() (P, error)) func() (dataplane.Plane, error) {
	return func() (dataplane.Plane, error) {
		plane, err := open()
		if err != nil {
			return nil, err
		}
		return plane, nil
	}
}
