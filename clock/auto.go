package clock

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net/netip"
	"sync"
	"time"
)

const (
	// serviceTimeout is how long a time service may take to answer.
	serviceTimeout = time.Second
	// servicePoll is the time between questions. It doubles, up to serviceSlowestPoll,
	// while a service does not answer.
	servicePoll        = time.Second
	serviceSlowestPoll = 8 * time.Second
	// statementLife is how long a service's answer stands without another.
	statementLife = 10 * time.Second
	// offsetLimit is the known offset from which a clock is simply wrong.
	offsetLimit = time.Second
)

// Services says where the host's time services answer. A zero field is not asked.
type Services struct {
	// Chronyd is chronyd's UDP command port.
	Chronyd netip.AddrPort
	// PTP4L lists the paths at which ptp4l's management socket may be. The first that
	// takes a connection is used.
	PTP4L []string
}

// DefaultServices returns where the services answer unless they are told otherwise.
func DefaultServices() Services {
	return Services{
		Chronyd: netip.MustParseAddrPort("127.0.0.1:323"),
		PTP4L:   []string{"/run/ptp4l", "/run/ptp/ptp4l", "/run/ptp4lro", "/run/ptp/ptp4lro"},
	}
}

// statement is what a time service says of the system clock. The zero value says nothing.
type statement struct {
	// measured changes whenever the service measures the clock, and is 0 if it has not.
	measured int64
	// offset is how far off the clock is known to be, in either direction.
	offset time.Duration
	// If bounded, uncertainty bounds the error of offset, and grows by driftPPM.
	bounded     bool
	uncertainty time.Duration
	driftPPM    float64
}

func (s statement) stateAfter(age time.Duration) State {
	bound := s.offset + s.uncertainty + drift(age, s.driftPPM)
	switch {
	case s.offset >= offsetLimit || s.bounded && bound >= kernelErrorLimit:
		return State{}
	case s.bounded:
		return State{Sync: Synced, Error: bound}
	}
	return State{Sync: Disciplined, Error: s.offset}
}

// service is one time service, and its latest statement.
type service struct {
	name string
	ask  func(context.Context) (statement, error)

	mu     sync.Mutex
	latest statement
	at     time.Duration // monotonic
	// steps is their count when the service's latest measurement was first heard of. A
	// service need not notice a step, so its word counts again only with the next measurement.
	steps uint32
}

func (s *service) state(now time.Duration, steps uint32) (_ State, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	age := max(now-s.at, 0)
	state := s.latest.stateAfter(age)
	state.Steps = steps
	return state, s.latest.measured != 0 && s.steps == steps && age < statementLife
}

func (s *service) poll(ctx context.Context, counter *stepCounter) error {
	ctx, cancel := context.WithTimeout(ctx, serviceTimeout)
	defer cancel()
	began, steps := counter.now()
	said, err := s.ask(ctx)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if said.measured != s.latest.measured {
		s.steps = steps
	}
	s.latest, s.at = said, began
	return nil
}

// Auto is a Source that takes the word of chronyd, or else of ptp4l, or else of the kernel.
// It asks the services in the background, and they may start and stop at any time.
type Auto struct {
	services []*service
	kernel   Source
	steps    *stepCounter
	log      *slog.Logger

	ready   chan struct{}
	cancel  context.CancelFunc
	pollers sync.WaitGroup
}

// StartAuto asks the services until Close. The log may be nil.
func StartAuto(where Services, log *slog.Logger) *Auto {
	a := &Auto{kernel: Kernel(), steps: systemSteps, log: log}
	if where.Chronyd.IsValid() {
		a.services = append(a.services, &service{name: "chronyd", ask: chronyd(where.Chronyd).ask})
	}
	if len(where.PTP4L) > 0 {
		a.services = append(a.services, &service{name: "ptp4l", ask: (&ptp4l{paths: where.PTP4L}).ask})
	}
	a.start()
	return a
}

func (a *Auto) start() {
	if a.log == nil {
		a.log = slog.New(slog.DiscardHandler)
	}
	var ctx context.Context
	ctx, a.cancel = context.WithCancel(context.Background())
	a.ready = make(chan struct{})
	var unasked sync.WaitGroup
	for _, s := range a.services {
		unasked.Add(1)
		a.pollers.Go(func() { a.follow(ctx, s, sync.OnceFunc(unasked.Done)) })
	}
	a.pollers.Go(func() {
		unasked.Wait()
		close(a.ready)
	})
}

// Ready is closed when each service has been asked once, whether or not it answered.
func (a *Auto) Ready() <-chan struct{} { return a.ready }

// Close stops the asking.
func (a *Auto) Close() error {
	a.cancel()
	a.pollers.Wait()
	return nil
}

// State implements Source.
func (a *Auto) State() State {
	now, steps := a.steps.now()
	for _, s := range a.services {
		if state, known := s.state(now, steps); known {
			return state
		}
	}
	return a.kernel.State()
}

// follow logs each change between a service that answers, one that is forbidden, and one that is absent.
func (a *Auto) follow(ctx context.Context, s *service, asked func()) {
	log := a.log.With("service", s.name)
	answering, forbidden := false, false
	for pause := servicePoll; ; {
		err := s.poll(ctx, a.steps)
		switch {
		case ctx.Err() != nil:
		case err == nil && !answering:
			log.Info("asking the time service for the clock's error")
		case errors.Is(err, fs.ErrPermission) && !forbidden:
			log.Info("this user may not ask the time service for the clock's error: give its socket this user's group", "error", err)
		case err != nil && answering:
			log.Info("the time service has stopped answering", "error", err)
		}
		asked()
		answering, forbidden = err == nil, errors.Is(err, fs.ErrPermission)
		if answering {
			pause = servicePoll
		}
		if !sleep(ctx, pause, nil) {
			return
		}
		pause = min(2*pause, serviceSlowestPoll)
	}
}
