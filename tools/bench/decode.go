package main

import (
	"bytes"
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/netsampler/goflow2/v2/decoders/netflow"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/wire/ipfix"
)

const (
	decodedFlows, decodeRounds = 1000, 200

	decodeFields  = "flowpm into fields, per record (ns)"
	decodeRecords = "flowpm into checked records (ns)"
	decodeGoflow  = "goflow2 into fields, per record (ns)"
)

var decodeBenchmark = benchmark{
	name:   "ipfix",
	about:  "CPU time to decode an agent's datagrams, with their templates, beside goflow2's decoder",
	trials: []trial{decodeTrial(decodeFields, ourFields), decodeTrial(decodeRecords, ipfpm.NewCounter), decodeTrial(decodeGoflow, goflowFields)},
	figures: []figure{
		{name: decodeFields}, {name: decodeRecords}, {name: decodeGoflow},
		{name: "times as fast, into fields", derive: ratio(decodeGoflow, decodeFields), target: atLeast(2)},
		{name: "times as fast, into checked records", derive: ratio(decodeGoflow, decodeRecords), target: atLeast(2)},
	},
}

// decodeFunc returns the number of records in a message.
type decodeFunc = func(message []byte) (int, error)

func decodeTrial(name string, newDecoder func() decodeFunc) trial {
	return func(_ context.Context, got samples) error {
		var records []ipfpm.Record
		for flow := range uint32(decodedFlows) {
			records = append(records, blockReports(mark.Downstream, flow+1, 1, time.Second)...)
		}
		messages, decode, want := ipfpm.Datagrams(1, records), newDecoder(), len(records)*decodeRounds
		runtime.GC()
		began, count := decodingClock(), 0
		for range decodeRounds {
			for _, message := range messages {
				n, err := decode(message)
				if err != nil {
					return err
				}
				count += n
			}
		}
		if count != want {
			return fmt.Errorf("%s: %d records of %d", name, count, want)
		}
		got.record(name, float64(decodingClock()-began)/float64(count))
		return nil
	}
}

// decodingClock is the CPU time of the whole process, so it takes in the garbage collector.
func decodingClock() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t) // fails only on a bad pointer
	return time.Duration(t.Nano())
}

// ourFields does what goflow2 does: it finds the bytes of every field.
func ourFields() decodeFunc {
	decoder := ipfix.NewDecoder(ipfix.Datagram, func(t ipfix.Template) int { return len(t.Fields) })
	values := make([][]byte, ipfix.MaxFields)
	return func(message []byte) (int, error) {
		m, err := decoder.Decode(message, func(fields int, r ipfix.Record) {
			for i := range fields {
				values[i] = r.Value(i)
			}
		})
		return m.Records, err
	}
}

func goflowFields() decodeFunc {
	templates := netflow.CreateTemplateSystem()
	return func(message []byte) (records int, err error) {
		var packet netflow.IPFIXPacket
		err = netflow.DecodeMessageVersion(bytes.NewBuffer(message), templates, nil, &packet)
		for _, set := range packet.FlowSets {
			if data, ok := set.(netflow.DataFlowSet); ok {
				records += len(data.Records)
			}
		}
		return records, err
	}
}
