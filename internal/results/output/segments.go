package output

import "github.com/flowpm/flowpm/report"

// BadHop returns the segment that lost most, if the path has several and any lost.
func BadHop(iv *report.Interval) (worst report.Segment, found bool) {
	var most int64
	counted := 0
	for _, s := range iv.Segments {
		lost := s.LostPackets
		if !lost.Known {
			lost = s.LostBytes
		}
		if lost.Known {
			counted++
		}
		if lost.Known && lost.Value > most {
			worst, most = s, lost.Value
		}
	}
	if counted < 2 || most == 0 {
		return report.Segment{}, false
	}
	return worst, true
}
