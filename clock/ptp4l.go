package clock

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"time"

	ptp "github.com/facebook/time/ptp/protocol"
)

const (
	// ptpDomains is how many domain numbers IEEE 1588 leaves to users.
	ptpDomains = 128
	// ptpSyncLife is the age from which the latest Sync message says nothing.
	ptpSyncLife = 10 * time.Second
	// ptpOffsets is how many of the latest offsets count.
	ptpOffsets = 4
	// hardwareClocks lists the host's PTP hardware clocks.
	hardwareClocks = "/sys/class/ptp"
)

// ptp4l asks a ptp4l over its management socket. It only ever sends GET, with no boundary
// hops, so nothing is changed and nothing leaves the host.
type ptp4l struct {
	paths []string
	// domain is ptp4l's, if it answered the latest question.
	domain    uint8
	hasDomain bool
	// recent has the latest statements of an unbroken series, oldest first.
	recent []statement
}

// ptpStatus is what ptp4l says of the clock that stamps its packets.
type ptpStatus struct {
	time    *ptp.TimeStatusNPTLV
	current *ptp.CurrentDataSetTLV
	parent  *ptp.ParentDataSetTLV
	// software says that this clock is the system's, and not a network card's.
	software bool
}

func (p *ptp4l) ask(ctx context.Context) (statement, error) {
	conn, err := p.dial()
	if err != nil {
		return statement{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	status, err := p.converse(conn)
	p.hasDomain = err == nil
	if err != nil {
		p.recent = nil
		return statement{}, err
	}
	return p.heed(&status, time.Now()), nil
}

// heed waits for an offset that has been measured. It reads 0 from the first measurement of
// the path's delay until the next Sync message, however wrong the clock is.
//
// It gives the largest of the latest offsets, since a Sync message that waited in a queue
// hides part of a clock's lag.
func (p *ptp4l) heed(status *ptpStatus, now time.Time) (said statement) {
	if len(p.recent) > 0 || status.time.MasterOffsetNS != 0 {
		said = status.statement(now)
	}
	if said.measured == 0 {
		p.recent = nil
		return said
	}
	if n := len(p.recent); n == 0 || p.recent[n-1].measured != said.measured {
		p.recent = append(p.recent[max(n+1-ptpOffsets, 0):], said)
	}
	for _, earlier := range p.recent {
		said.offset = max(said.offset, earlier.offset)
	}
	return said
}

// dial takes an abstract address for the answers. A path would have to be
// writable here and visible to ptp4l, and a sandbox has none that is.
func (p *ptp4l) dial() (conn *net.UnixConn, err error) {
	local := &net.UnixAddr{Net: "unixgram", Name: "@flowpm-" + rand.Text()}
	for _, path := range p.paths {
		conn, failure := net.DialUnix("unixgram", local, &net.UnixAddr{Net: "unixgram", Name: path})
		if failure == nil {
			return conn, nil
		}
		if !errors.Is(err, fs.ErrPermission) {
			err = failure
		}
	}
	return nil, err
}

func (p *ptp4l) converse(conn io.ReadWriter) (s ptpStatus, err error) {
	if !p.hasDomain {
		p.domain, err = findDomain(conn)
		if err != nil {
			return s, err
		}
	}
	client := &ptp.MgmtClient{Connection: conn, DomainNumber: p.domain}
	s.time, err = client.TimeStatusNP()
	if err == nil {
		s.current, err = client.CurrentDataSet()
	}
	if err == nil {
		s.parent, err = client.ParentDataSet()
	}
	if err != nil {
		return s, err
	}
	port, err := client.PortPropertiesNP() // last, since each port answers
	switch {
	case err == nil:
		s.software = port.Timestamping == ptp.TimestampingSoftware
	case errors.Is(err, ptp.ErrorNotSupported): // the read-only socket does not say
		s.software = lacksHardwareClock()
	default:
		return s, err
	}
	return s, nil
}

// findDomain asks in every domain, since ptp4l ignores all but its own.
func findDomain(conn io.ReadWriter) (uint8, error) {
	client := &ptp.MgmtClient{Connection: conn}
	for domain := range uint8(ptpDomains - 1) {
		client.SetDomainNumber(domain)
		if err := client.SendPacket(ptp.CurrentDataSetRequest()); err != nil {
			return 0, err
		}
	}
	client.SetDomainNumber(ptpDomains - 1)
	answer, err := client.Communicate(ptp.CurrentDataSetRequest())
	if err != nil {
		return 0, fmt.Errorf("no answer in any domain: %w", err)
	}
	return answer.DomainNumber, nil
}

func lacksHardwareClock() bool {
	clocks, err := os.ReadDir(hardwareClocks)
	return err == nil && len(clocks) == 0
}

// statement has a bound only if every part of the way from true time has one.
func (s *ptpStatus) statement(now time.Time) statement {
	age := now.Sub(time.Unix(0, s.time.IngressTimeNS))
	// The path's delay is 0 until it is measured, and with peer-to-peer delay.
	pathDelay := s.current.MeanPathDelay.Nanoseconds()
	if !s.software || s.time.GMPresent == 0 || age < 0 || age >= ptpSyncLife || pathDelay <= 0 {
		return statement{}
	}
	said := statement{measured: s.time.IngressTimeNS, offset: magnitude(time.Duration(s.time.MasterOffsetNS).Seconds())}
	accuracy := s.parent.GrandmasterClockQuality.ClockAccuracy.Duration()
	switch {
	case accuracy >= offsetLimit && said.offset >= offsetLimit:
		return statement{} // the grandmaster does not know its own error, and may be the one that is wrong
	case accuracy >= offsetLimit, s.current.StepsRemoved > 1: // a boundary clock does not pass its error on
		return said
	}
	// Asymmetry can hide an offset as large as the path's delay.
	said.bounded, said.driftPPM = true, crystalDriftPPM
	said.uncertainty = accuracy + magnitude(pathDelay/1e9) + drift(age, crystalDriftPPM)
	return said
}
