package sites

func (s *Site) prepareChurn() {
	if s.Traits.Churn == NoChurn {
		return
	}
	s.other = s.network.node(s.network.Host, s.Host.Name+" neighbour")
	if s.Traits.Churn != ContainerStarts {
		s.plugOther()
	}
}

func (s *Site) plugOther() {
	s.host.veth("other0", s.other, "net0")
	s.other.ip.add("link set net0 up")
}

// Churn makes the change that the site's traits name, if any. Call it once.
func (s *Site) Churn() {
	t := s.network.t
	t.Helper()
	switch s.Traits.Churn {
	case NoChurn:
		return
	case ContainerStarts:
		s.plugOther()
	case ContainerStops:
		// A container's runtime hands the interface back to the host before it deletes it.
		s.other.ip.add("link set net0 down")
		s.other.ip.add("link set net0 name returned0 netns %s", s.host.Namespace())
		s.other.apply(t)
		s.host.ip.add("link delete returned0")
	case Renamed:
		s.host.ip.add("link set other0 down")
		s.host.ip.add("link set other0 name other1 up")
	case Remade:
		s.host.ip.add("link delete other0")
		s.plugOther()
	}
	s.host.apply(t)
	s.other.apply(t)
}
