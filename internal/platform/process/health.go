package process

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/pprof"
	"slices"
	"sync"
)

var errStarting = errors.New("starting")

// health serves the liveness and readiness probes. Liveness fails only for a problem that a restart would fix.
// Readiness fails whenever a service could not do its work.
type health struct {
	stopping <-chan struct{}
	alive    func() error

	// started is closed once every service has set its check.
	started chan struct{}
	// startOf has a channel for each service, which is closed once that service has set its check.
	startOf map[string]chan struct{}

	mu       sync.Mutex
	starting map[string]bool
	checks   map[string]func() error
	halts    []string
}

func newHealth(stopping <-chan struct{}, alive, nats func() error, services []Service) *health {
	h := &health{stopping: stopping, alive: alive, started: make(chan struct{}), starting: map[string]bool{}, checks: map[string]func() error{"nats": nats}}
	h.startOf = map[string]chan struct{}{}
	for _, service := range services {
		h.startOf[service.Name] = make(chan struct{})
		h.starting[service.Name], h.checks[service.Name] = true, func() error { return errStarting }
	}
	return h
}

func (h *health) set(service string, check func() error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.checks[service] = check
	if h.starting[service] {
		delete(h.starting, service)
		close(h.startOf[service])
		if len(h.starting) == 0 {
			close(h.started)
		}
	}
}

func (h *health) ready() error {
	select {
	case <-h.stopping:
		return errors.New("stopping")
	default:
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	var failures []error
	for _, name := range slices.Sorted(maps.Keys(h.checks)) {
		if err := h.checks[name](); err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
		}
	}
	return errors.Join(failures...)
}

func (h *health) handler(metrics http.Handler, profiling bool) http.Handler {
	probe := func(check func() error) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			if err := check(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
			fmt.Fprintln(w, "ok")
		}
	}
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", probe(h.alive))
	mux.Handle("GET /readyz", probe(h.ready))
	mux.Handle("GET /metrics", metrics)
	if profiling {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return mux
}
