package nft

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// nftaSetExpr is NFTA_SET_EXPR, which x/sys lacks.
const nftaSetExpr = 17

// maxDynamicElements bounds a set that packets add to. Deleted elements count
// until they are collected.
const maxDynamicElements = 1 << 20

// batch is one transaction: all of it takes effect, or none.
//
// It frames its own messages because nftables.Conn cannot set a collection
// interval, and has every rule echoed, which overflows the receive buffer
// that a user namespace allows.
type batch struct {
	encoder
	table *table
	err   error
}

// set describes a named set.
type set struct {
	name string
	key  nftables.SetDatatype
	// counted gives each element a counter of the look-ups that found it.
	counted bool
	// verdicts makes it a map to chains.
	verdicts bool
	// times makes it a map to wall-clock times.
	times bool
	// ranges makes each element the start or the end of a range of keys.
	ranges bool
	// lifetime is how long an element lasts; zero for ever.
	lifetime time.Duration
	// dynamic lets packets add and delete elements.
	dynamic bool
	// collectEvery is how often deleted elements are freed; zero for the default.
	collectEvery time.Duration
}

// element names one element of a set. Each field of key is padded.
type element struct {
	set string
	key []byte
}

// hook is where a base chain sees packets.
type hook struct {
	number   uint32
	priority int32
}

func (t *table) begin() *batch {
	b := &batch{table: t}
	b.header(unix.NFNL_MSG_BATCH_BEGIN, 0, unix.AF_UNSPEC, unix.NFNL_SUBSYS_NFTABLES)
	return b
}

// full reports whether the batch should be committed before more is added.
func (b *batch) full() bool { return len(b.buf) >= b.table.batchBytes }

func (b *batch) commit() error {
	if b.err != nil {
		return b.err
	}
	b.header(unix.NFNL_MSG_BATCH_END, 0, unix.AF_UNSPEC, unix.NFNL_SUBSYS_NFTABLES)
	b.table.ownerMu.Lock()
	defer b.table.ownerMu.Unlock()
	if err := b.table.owner.send(b.buf); err != nil {
		return err
	}
	// Nothing asked to be acknowledged, so only failures are answered.
	return b.table.owner.drain()
}

// change appends a message about a chain, rule or set. In all three,
// attribute 1 names the table and attribute 2 the chain or set, except that a
// chain's own name is attribute 3.
func (b *batch) change(kind, flags, nameAttr uint16, name string, body func()) {
	b.message(kind, flags, b.table.family, func() {
		b.string(unix.NFTA_CHAIN_TABLE, b.table.name)
		b.string(nameAttr, name)
		if body != nil {
			body()
		}
	})
}

func (b *batch) addChain(name string) {
	b.change(unix.NFT_MSG_NEWCHAIN, unix.NLM_F_CREATE, unix.NFTA_CHAIN_NAME, name, nil)
}

// addBaseChain adds a filter chain whose policy is to accept.
func (b *batch) addBaseChain(name string, h hook) { b.addDeviceChain(name, h, "") }

// addDeviceChain is addBaseChain for a netdev table, whose hooks belong to an interface.
func (b *batch) addDeviceChain(name string, h hook, device string) {
	b.change(unix.NFT_MSG_NEWCHAIN, unix.NLM_F_CREATE, unix.NFTA_CHAIN_NAME, name, func() {
		b.string(unix.NFTA_CHAIN_TYPE, string(nftables.ChainTypeFilter))
		b.nested(unix.NFTA_CHAIN_HOOK, func() {
			b.uint32(unix.NFTA_HOOK_HOOKNUM, h.number)
			b.uint32(unix.NFTA_HOOK_PRIORITY, uint32(h.priority))
			if device != "" {
				b.string(unix.NFTA_HOOK_DEV, device)
			}
		})
	})
}

// deleteChain deletes a chain with its rules. Nothing may still lead to it.
func (b *batch) deleteChain(name string) {
	b.change(unix.NFT_MSG_DELCHAIN, 0, unix.NFTA_CHAIN_NAME, name, nil)
}

func (b *batch) flushChain(name string) {
	b.change(unix.NFT_MSG_DELRULE, 0, unix.NFTA_RULE_CHAIN, name, nil)
}

// addRule appends a rule to a chain.
func (b *batch) addRule(chain string, clauses ...clause) {
	b.change(unix.NFT_MSG_NEWRULE, unix.NLM_F_CREATE|unix.NLM_F_APPEND, unix.NFTA_RULE_CHAIN, chain, func() {
		b.nested(unix.NFTA_RULE_EXPRESSIONS, func() {
			for _, c := range clauses {
				for _, e := range c {
					b.expression(unix.NFTA_LIST_ELEM, e)
				}
			}
		})
	})
}

func (b *batch) expression(kind uint16, e expr.Any) {
	encoded, err := expr.Marshal(b.table.family, e)
	b.err = errors.Join(b.err, err)
	b.bytes(kind|unix.NLA_F_NESTED, encoded)
}

func (b *batch) addSet(s set) {
	b.change(unix.NFT_MSG_NEWSET, unix.NLM_F_CREATE, unix.NFTA_SET_NAME, s.name, func() {
		b.uint32(unix.NFTA_SET_ID, b.seq)
		b.uint32(unix.NFTA_SET_KEY_TYPE, s.key.GetNFTMagic())
		b.uint32(unix.NFTA_SET_KEY_LEN, s.key.Bytes)
		var flags uint32
		if s.counted {
			b.expression(nftaSetExpr, &expr.Counter{})
		}
		if s.verdicts {
			flags |= unix.NFT_SET_MAP
			b.uint32(unix.NFTA_SET_DATA_TYPE, unix.NFT_DATA_VERDICT)
		}
		if s.times {
			flags |= unix.NFT_SET_MAP
			b.uint32(unix.NFTA_SET_DATA_TYPE, nftables.TypeTimeDate.GetNFTMagic())
			b.uint32(unix.NFTA_SET_DATA_LEN, nftables.TypeTimeDate.Bytes)
		}
		if s.ranges {
			flags |= unix.NFT_SET_INTERVAL
		}
		if s.lifetime != 0 {
			flags |= unix.NFT_SET_TIMEOUT
			b.bytes(unix.NFTA_SET_TIMEOUT, binary.BigEndian.AppendUint64(nil, uint64(s.lifetime.Milliseconds())))
		}
		if s.dynamic {
			flags |= unix.NFT_SET_EVAL
			b.nested(unix.NFTA_SET_DESC, func() { b.uint32(unix.NFTA_SET_DESC_SIZE, maxDynamicElements) })
		}
		if s.collectEvery != 0 {
			flags |= unix.NFT_SET_TIMEOUT
			b.uint32(unix.NFTA_SET_GC_INTERVAL, uint32(s.collectEvery.Milliseconds()))
		}
		b.uint32(unix.NFTA_SET_FLAGS, flags)
	})
}

func (b *batch) deleteSet(name string) {
	b.change(unix.NFT_MSG_DELSET, 0, unix.NFTA_SET_NAME, name, nil)
}

func (b *batch) flushSet(name string) {
	b.change(unix.NFT_MSG_DELSETELEM, 0, unix.NFTA_SET_ELEM_LIST_SET, name, nil)
}

// addElement adds an element, unless it is there.
func (b *batch) addElement(el element) { b.addJump(el, "") }

// addJump adds an element to a verdict map.
func (b *batch) addJump(el element, chain string) {
	b.element(unix.NFT_MSG_NEWSETELEM, unix.NLM_F_CREATE, b.table.tableID, el, chain)
}

// deleteElement fails the batch if the element is absent.
func (b *batch) deleteElement(el element) {
	b.element(unix.NFT_MSG_DELSETELEM, 0, b.table.tableID, el, "")
}

// destroyElement deletes an element that may be absent. The kernel has a
// message for that only from 6.3.
func (b *batch) destroyElement(el element) {
	b.addElement(el)
	b.deleteElement(el)
}

func be16(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }
