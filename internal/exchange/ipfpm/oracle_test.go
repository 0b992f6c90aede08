package ipfpm

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// exportFile saves what an Exporter sends over TCP, which is an IPFIX file.
func exportFile(t *testing.T, of2013 bool) string {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer socket.Close()
	at, err := ParseEndpoint("tcp://" + socket.Addr().String())
	labtest.Check(t, err)
	e := startExporter(t, ExporterConfig{Collector: at, Templates2013: of2013})
	conn, err := socket.Accept()
	labtest.Check(t, err)
	defer conn.Close()
	e.Export(everyKind(of2013))
	labtest.Eventually(t, "the export", func() bool { return e.Stats().Records > 0 && e.backlog.next() == nil })
	go e.Close()
	stream, err := io.ReadAll(conn)
	labtest.Check(t, err)
	path := filepath.Join(t.TempDir(), "export.ipfix")
	labtest.Check(t, os.WriteFile(path, stream, 0o600))
	return path
}

// wantOutput runs a decoder, and looks for phrases in order, whatever the spacing.
func wantOutput(t *testing.T, phrases []string, tool string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), labtest.Tool(t, tool), args...)
	cmd.Env = append(os.Environ(), "TZ=UTC")
	output, err := cmd.CombinedOutput()
	labtest.Check(t, err)
	rest := strings.Join(strings.Fields(string(output)), " ") + " "
	for _, complaint := range []string{"malformed", "warning", "out of sequence", "expected sequence", "no template"} {
		if strings.Contains(strings.ToLower(rest), complaint) {
			t.Fatalf("%s says %q:\n%s", tool, complaint, output)
		}
	}
	for _, phrase := range strings.Split(strings.Join(phrases, "|"), "|") {
		var found bool
		_, rest, found = strings.Cut(rest, phrase+" ")
		if !found {
			t.Fatalf("%s does not show %q in its place:\n%s", tool, phrase, output)
		}
	}
}

func TestIPFIXDumpReadsOurExports(t *testing.T) {
	const (
		options = "flowId : 41|protocolIdentifier : 17|sourceIPv4Prefix : 10.1.0.0|sourceIPv4PrefixLength : 16|udpSourcePort : 5004|" +
			"destinationIPv4Prefix : 10.2.0.9|destinationIPv4PrefixLength : 32|udpDestinationPort : 9000|" +
			"flowId : 42|sourceIPv6Prefix : 2001:0db8:0001::|sourceIPv6PrefixLength : 48|tcpSourcePort : 0|ipDiffServCodePoint : 40|flowFlags : 1|" +
			"flowId : 43|destinationTransportPort : 3868|flowId : 44|flowFlags : 2"
		delay = "maStatus : 1|maRole : 3|clockErrorNanoseconds : 250000|timestampNanoseconds : 1700000000123456789"
		loss  = "flowId : 41|periodNumber : 1700000001|packetTotalCount : 5000000001|octetTotalCount : 7000000000002|maStatus : 3|" +
			"maRole : 1|lossBit : 2|delayBit : 3|delayMethod : 4|hopNumber : 5|tlpCount : 6|periodNanoseconds : 3600000000000|" +
			"counterEpoch : 9223372036854775813|payloadOctetTotalCount : 6000000000003|voidBlockCount : 300|voidReason : 5|" +
			"ipOptionsBlockCount : 301|sizeClass : 11|blockFlags : 2"
		agent = "maIdentifier : 3221225991"
		dcp   = "exporterIPv4Address : 192.0.2.7|meteringProcessId : 9"
	)
	for of2013, phrases := range map[bool][]string{
		false: {agent, "maStatus : 1", options, agent, "periodNumber : 1700000000", delay, agent, loss},
		true: {
			"dcpStatus : 1|exportedMessageTotalCount : 1|exportedFlowRecordTotalCount : 0", agent, options,
			dcp, "flowStartMilliseconds : 2023-11-14 22:13:20.123", delay, dcp, loss,
		},
	} {
		wantOutput(t, phrases, "ipfixDump", "--rfc5610", "--data", "--in", exportFile(t, of2013))
	}
}

// tshark shows enterprise elements in hex, and times after the other fields.
func TestTsharkReadsOurExports(t *testing.T) {
	const (
		options = "Flow Id: 41|Protocol: UDP (17)|SrcPrefix: 10.1.0.0|SrcMask: 16|SrcPort: 5004|DstPrefix: 10.2.0.9|DstMask: 32|DstPort: 9000|" +
			"Flow Id: 42|Protocol: TCP (6)|2001:db8:1::|SrcMask: 48"
		loss = "Flow Id: 41|65 53 f1 01|Packets: 5000000001|Octets: 7000000000002|00 03"
	)
	for of2013, phrases := range map[bool][]string{
		false: {"c0 00 02 07|00 01", options, "65 53 f1 00|17 97 9c fe 3d 85 cd 15|22:13:20.123456001 UTC", loss},
		true:  {options, "ExporterAddr: 192.0.2.7|65 53 f1 00|22:13:20.123000000 UTC", loss},
	} {
		wantOutput(t, phrases, "tshark", "-n", "-V", "-r", exportFile(t, of2013))
	}
}
