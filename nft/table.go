package nft

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

type tableID struct {
	family byte
	name   string
}

func newTableID(family byte) tableID {
	return tableID{family, "flowpm_" + strings.ToLower(rand.Text()[:8])}
}

// table is an nftables table that lives as long as its socket, and that no
// other socket can change or flush. One goroutine at a time may change it;
// any may use its reader, which does not wait for transactions.
type table struct {
	tableID
	owner *socket
	// ownerMu guards owner, which siblings share.
	ownerMu *sync.Mutex
	reader  *reader
	// batchBytes is the size at which a batch counts as full.
	batchBytes int
}

// openTable makes an empty table in the calling thread's network namespace.
func openTable(family nftables.TableFamily) (*table, error) {
	t := &table{tableID: newTableID(byte(family)), ownerMu: new(sync.Mutex)}
	err := t.create()
	switch {
	case err == nil:
		return t, nil
	case errors.Is(err, os.ErrPermission):
		err = fmt.Errorf("nftables needs CAP_NET_ADMIN: run as root, or grant it with setcap cap_net_admin+ep: %w", err)
	default:
		err = fmt.Errorf("create an nftables table (needs Linux 5.13 or later with nf_tables): %w", err)
	}
	return nil, errors.Join(err, t.close())
}

func (t *table) create() (err error) {
	t.owner, err = dial()
	if err != nil {
		return err
	}
	t.reader, err = newReader()
	if err != nil {
		return err
	}
	room, err := t.owner.growSendBuffer()
	if err != nil {
		return err
	}
	t.batchBytes = room * 3 / 4
	return t.add()
}

// sibling makes another empty table on the same sockets, and so in the same
// namespace whichever thread calls. It goes when it is deleted, or t is closed.
func (t *table) sibling(family byte) (*table, error) {
	other := *t
	other.tableID = newTableID(family)
	return &other, other.add()
}

func (t *table) delete() error {
	b := t.begin()
	b.message(unix.NFT_MSG_DELTABLE, 0, t.family, func() { b.string(unix.NFTA_TABLE_NAME, t.name) })
	return b.commit()
}

func (t *table) add() error {
	b := t.begin()
	b.message(unix.NFT_MSG_NEWTABLE, unix.NLM_F_CREATE|unix.NLM_F_EXCL, t.family, func() {
		b.string(unix.NFTA_TABLE_NAME, t.name)
		b.uint32(unix.NFTA_TABLE_FLAGS, uint32(nftables.TableFlagOwner))
	})
	return b.commit()
}

// close makes the kernel remove the table.
func (t *table) close() error {
	var err error
	if t.reader != nil {
		err = t.reader.close()
	}
	t.ownerMu.Lock()
	defer t.ownerMu.Unlock()
	if t.owner != nil {
		err = errors.Join(err, t.owner.close())
	}
	return err
}
