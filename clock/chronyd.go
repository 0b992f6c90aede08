package clock

import (
	"context"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"time"

	"github.com/facebook/time/ntp/chrony"
)

const (
	chronyLeapUnsynchronised = 3
	// chronyLocalReference is a chronyd that follows nothing, and serves its own clock as
	// if that had no error.
	chronyLocalReference = 0x7f7f0101
	// chronyWanderPPM is the default of its maxclockerror.
	chronyWanderPPM = 1
)

// chronyd is the address of a chronyd's command port. Tracking needs no privilege there.
type chronyd netip.AddrPort

func (c chronyd) ask(ctx context.Context) (statement, error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPort(c)))
	if err != nil {
		return statement{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	return askTracking(conn)
}

func askTracking(conn io.ReadWriter) (statement, error) {
	reply, err := (&chrony.Client{Connection: conn}).Communicate(chrony.NewTrackingPacket())
	if err != nil {
		return statement{}, err
	}
	tracking, ok := reply.(*chrony.ReplyTracking)
	if !ok {
		return statement{}, fmt.Errorf("the answer is a %T, and not a tracking report", reply)
	}
	return fromTracking(&tracking.Tracking), nil
}

// fromTracking gives the bound of chronyc(1). It holds for a chronyd that does not steer the
// clock too: the correction is then all of the clock's offset, and the frequency is its drift.
//
// A chronyd that follows nothing knows nothing. If it steers the clock, it has told the
// kernel so; if not, another service may be steering.
func fromTracking(t *chrony.Tracking) statement {
	if t.LeapStatus == chronyLeapUnsynchronised || t.RefID == chronyLocalReference {
		return statement{}
	}
	return statement{
		measured: t.RefTime.UnixNano(), offset: magnitude(t.CurrentCorrection),
		bounded: true, uncertainty: magnitude(t.RootDispersion) + magnitude(t.RootDelay/2),
		driftPPM: min(math.Abs(t.FreqPPM)+math.Abs(t.ResidFreqPPM)+math.Abs(t.SkewPPM)+chronyWanderPPM, 1e6),
	}
}

// magnitude rounds up, and stops where a clock is wrong anyway, so that no sum overflows.
func magnitude(seconds float64) time.Duration {
	return time.Duration(math.Ceil(min(math.Abs(seconds), kernelErrorLimit.Seconds()) * 1e9))
}
