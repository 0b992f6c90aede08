package mplspm

import (
	"bytes"
	"encoding/binary"
	"encoding/xml"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

type pdmlNode struct {
	Name     string     `xml:"name,attr"`
	Show     string     `xml:"show,attr"`
	Children []pdmlNode `xml:",any"`
}

func (n pdmlNode) collect(fields map[string][]string) map[string][]string {
	name := strings.TrimPrefix(n.Name, "mpls_pm.")
	fields[name] = append(fields[name], n.Show)
	for _, child := range n.Children {
		child.collect(fields)
	}
	return fields
}

// dissect has tshark read labelled packets from Ethernet frames.
func dissect(t *testing.T, packets [][]byte) []pdmlNode {
	capture := unhex(t, "a1b2c3d4 00020004"+zero+"0000ffff 00000001")
	for _, packet := range packets {
		frame := append(unhex(t, "020000000001 020000000002 8847"), packet...)
		length := binary.BigEndian.AppendUint32(nil, uint32(len(frame)))
		capture = bytes.Join([][]byte{capture, make([]byte, 8), length, length, frame}, nil)
	}
	cmd := exec.CommandContext(t.Context(), labtest.Tool(t, "tshark"), "-n", "-r", "-", "-T", "pdml")
	cmd.Stdin, cmd.Env = bytes.NewReader(capture), append(cmd.Environ(), "TZ=UTC")
	out, err := cmd.Output()
	check(t, err)
	var root pdmlNode
	check(t, xml.Unmarshal(out, &root))
	if len(root.Children) != len(packets) {
		t.Fatalf("tshark read %d of %d packets", len(root.Children), len(packets))
	}
	return root.Children
}

func TestTsharkReadsOurMessages(t *testing.T) {
	stack := []Entry{{Label: 16, TTL: 64}, {Label: MaxLabel, TrafficClass: 3, TTL: 9}}
	cases := []struct {
		vector
		want string
	}{
		{vectors[0], "mpls.label=1001,13 mpls.bottom=0,1 mpls.ttl=255,1 pwach.channel_type=0x000a version=0 flags.r=0 flags.t=0 " +
			"ctrl.code=0x01 length=79 dflags.x=1 dflags.b=0 otf=3 origin.timestamp.ptp=1700000000.500000000 counter1=1000 counter2=0"},
		{vector{stack: stack, message: with(vectors[1].message, func(m *Message) {
			m.ClassSpecific, m.DS, m.Octets, m.Extended, m.Counters[0], m.Counters[1] = true, 24, true, false, 5, 6
		})}, "mpls.label=16,1048575,13 mpls.exp=0,3,3 flags.r=1 flags.t=1 length=52 dflags.x=0 dflags.b=1 session.id=74565 ds=24 " +
			"counter1=5 counter2=6 counter3=1000 counter4=997"},
		{vectors[2], "mpls.exp=5,5 pwach.channel_type=0x000c ctrl.code=0x00 length=44 qtf=3 rtf=0 rptf=0 session.id=74565 ds=40 " +
			"timestamp1.ptp=1700000000.500000000"},
		{vectors[3], "mpls.label=2001,13 flags.r=1 ctrl.code=0x01 qtf=3 rtf=3 rptf=3 timestamp1.ptp=1700000000.510050000 " +
			"timestamp3_ptp=1700000000.500000000 timestamp4.ptp=1700000000.510000000"},
		{vector{stack: stack, message: with(delayQuery, func(m *Message) {
			m.QTF, m.Timestamps[0] = NTP, NTP.Timestamp(time.Unix(1700000000, 5e8))
		})}, "qtf=2 timestamp1.ntp=Nov14,202322:13:20.500000000UTC"},
		// tshark 4.0 does not read this message's timestamps in the RTF that it shows.
		{vector{stack: stack, message: Message{
			Channel: DirectLossDelay, Response: true, Code: UnsupportedDataFormat, Extended: true, QTF: NTP, RTF: PTP, RPTF: SequenceNumber,
			Counters: [4]uint64{1, 2, 3, 1 << 40},
		}}, "pwach.channel_type=0x000d ctrl.code=0x13 length=76 dflags.x=1 qtf=2 rtf=3 rptf=1 counter1=1 counter4=1099511627776"},
	}
	var packets [][]byte
	for _, c := range cases {
		packets = append(packets, c.encode(t))
	}
	plain := strings.NewReplacer(" ", "", "True", "1", "False", "0")
	for i, packet := range dissect(t, packets) {
		fields := packet.collect(map[string][]string{})
		same(t, fields["_ws.malformed"], nil)
		for pair := range strings.FieldsSeq(cases[i].want) {
			name, want, _ := strings.Cut(pair, "=")
			if got := plain.Replace(strings.Join(fields[name], ",")); got != want {
				t.Errorf("packet %d: %s is %q, want %q", i, name, got, want)
			}
		}
	}
}
