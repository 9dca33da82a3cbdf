// Package process starts and stops the services of one process, with the NATS
// connection, telemetry and health checks that they share.
//
// To stop, it fails readiness, lets every service finish its work, and then
// closes what it opened in reverse order.
package process

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/errgroup"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/telemetry"
)

// shutdownDeadline is how long the services get to finish their work. It is above the longest timeout of a request.
const shutdownDeadline = 315 * time.Second

// Config has the settings that are common to every process.
type Config struct {
	NATS       broker.Config
	Log        telemetry.LogConfig
	HealthAddr settings.Address `env:"HEALTH_ADDR, default=127.0.0.1:8081"`
	// Profiling adds Go's /debug/pprof/ to the health address.
	Profiling settings.Switch `env:"PROFILING"`
	// Mistakes is not a setting. It has the warnings about all of the process's settings.
	Mistakes []string
}

// Warnings implements settings.Warner.
func (c *Config) Warnings() []string { return c.NATS.Warnings() }

// Validate implements settings.Validator.
func (c *Config) Validate() error { return errors.Join(c.NATS.Validate(), c.Log.Validate()) }

// A Service runs until ctx ends, finishes what it has begun, and returns nil. An
// error stops the whole process.
type Service struct {
	Name string
	Run  func(ctx context.Context, p *Process) error
	// MayRefuse marks a service that checks the settings against what is stored, or takes a port, before it calls
	// SetReadiness. WaitForStreams keeps the other services waiting until then, so that a process that is refused has
	// sent and changed nothing. Such services start in the order in which they are listed.
	MayRefuse bool
	// MinCommit is the fewest messages that the service must be able to store in one atomic batch.
	MinCommit int
}

// A Process gives a service the connections, stores and telemetry that the services of one process share.
type Process struct {
	Log       *slog.Logger
	JetStream jetstream.JetStream
	Registry  *endpoint.Registry
	Replays   *replay.Store
	Entries   *eventlog.Cache
	Damage    *damage.Watcher
	Traces    trace.TracerProvider
	Meter     metric.Meter
	// DataDir is the embedded server's, and empty without one.
	DataDir string
	// MaxCommit is how many messages an atomic batch may have. Read it only after WaitForStreams has returned true.
	MaxCommit int
	// Mistakes are the warnings about the process's settings, which have been logged.
	Mistakes []string

	service string
	streams *streamKeeper
	health  *health
	// after has the services that must have started before this one uses the streams.
	after []string
}

// WaitForStreams returns true once the streams exist and are safe to use, and no other service can still refuse to
// start. It returns false if ctx ends first.
func (p *Process) WaitForStreams(ctx context.Context) bool {
	for _, service := range p.after {
		if !await(ctx, p.health.startOf[service]) {
			return false
		}
	}
	return p.WaitToCheck(ctx)
}

// WaitToCheck is WaitForStreams for a check that the start of other services depends on, and so does not wait for them.
func (p *Process) WaitToCheck(ctx context.Context) bool { return await(ctx, p.streams.prepared) }

func await(ctx context.Context, done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-ctx.Done():
		return false
	}
}

// startsAfter returns the names of the services that must have started before services[i] uses the streams.
func startsAfter(services []Service, i int) (names []string) {
	if services[i].MayRefuse {
		services = services[:i]
	}
	for _, service := range services {
		if service.MayRefuse {
			names = append(names, service.Name)
		}
	}
	return names
}

// WaitForServices is WaitForStreams, and also waits until every service of the process has called SetReadiness.
func (p *Process) WaitForServices(ctx context.Context) bool {
	return await(ctx, p.health.started) && p.WaitForStreams(ctx)
}

// Runs reports whether the named service is one of this process's.
func (p *Process) Runs(service string) bool {
	p.health.mu.Lock()
	defer p.health.mu.Unlock()
	return p.health.checks[service] != nil
}

// Available returns an error while the process is starting, or while NATS is known to be unavailable.
func (p *Process) Available() error {
	select {
	case <-p.health.started:
		return p.streams.available()
	default:
		return cmp.Or(p.streams.available(), p.streams.whyStarting())
	}
}

// StreamsAvailable is like Available, but does not wait for the other services, which damage may keep from starting.
func (p *Process) StreamsAvailable() error { return p.streams.available() }

// Writable returns an error while the embedded server is known to be unable to store anything. The error wraps
// broker.ErrDiskFull if that is the cause.
func (p *Process) Writable() error { return p.streams.nats.Writable() }

// NoteHalt records why some work cannot be done until the operator has acted and restarted the process.
func (p *Process) NoteHalt(reason error) {
	p.health.mu.Lock()
	defer p.health.mu.Unlock()
	if !slices.Contains(p.health.halts, reason.Error()) {
		p.health.halts = append(p.health.halts, reason.Error())
	}
}

// Halts returns what any service of the process has passed to NoteHalt, and the error of Writable.
func (p *Process) Halts() []string {
	p.health.mu.Lock()
	defer p.health.mu.Unlock()
	halts := slices.Clone(p.health.halts)
	if err := p.Writable(); err != nil {
		halts = append(halts, err.Error())
	}
	return halts
}

// StorageLimit returns how many bytes the embedded server may store, or 0 without one.
func (p *Process) StorageLimit() int64 {
	_, limit := p.streams.nats.Storage()
	return limit
}

// SetReadiness marks the service as started, and registers check as its readiness check for /readyz.
//
// The process accepts no event until every service has started. An event that was accepted sooner could be handled
// according to the settings of the previous run.
func (p *Process) SetReadiness(check func() error) { p.health.set(p.service, check) }

// Run runs the services until ctx ends or one fails.
func Run(ctx context.Context, config *Config, log *slog.Logger, version string, services []Service) (err error) {
	name := "ledgerhook"
	if len(services) == 1 {
		name += "-" + services[0].Name
	}
	signals, err := telemetry.New(ctx, name, version)
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if err := signals.Shutdown(ctx); err != nil {
			log.Warn("the last telemetry was not exported", "error", err)
		}
	}()

	nats, err := broker.Open(&config.NATS, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, nats.Close()) }()

	group, ctx := errgroup.WithContext(ctx)
	keeper := newStreamKeeper(nats, config.NATS.Streams(), log)
	checks := newHealth(ctx.Done(), keeper.alive, func() error { return cmp.Or(keeper.ready(), keeper.whyStarting()) }, services)
	server, err := Listen(ctx, "HEALTH_ADDR", config.HealthAddr, checks.handler(signals.Metrics, bool(config.Profiling)), log)
	if err != nil {
		return err
	}
	defer server.Close()
	log.Info("starting", "version", version, "health", server.Address)

	group.Go(func() error {
		if !await(ctx, keeper.prepared) || !await(ctx, checks.started) {
			return nil
		}
		address, err := nats.Listen()
		if err == nil {
			log.Info("started", "nats", address, "embedded", config.NATS.Embedded())
			checks.set("nats", keeper.ready)
		}
		return err
	})
	if config.NATS.Embedded() {
		group.Go(func() error { tuneGC(ctx); return nil })
	}
	// One watcher of each server is enough, and every installation has an api service.
	watches := config.NATS.Embedded() || slices.ContainsFunc(services, func(s Service) bool { return s.Name == "api" })
	if watches {
		group.Go(func() error { keeper.watch(ctx); return nil })
	}
	registry, replays, entries := endpoint.NewRegistry(nats.JetStream), replay.NewStore(nats.JetStream), new(eventlog.Cache)
	dataDir, _ := nats.Storage()
	processes := make([]*Process, len(services))
	for i, service := range services {
		p := &Process{
			Log: log.With("service", service.Name), JetStream: nats.JetStream, Registry: registry, Replays: replays, Entries: entries,
			Damage: keeper.watcher, DataDir: dataDir, Mistakes: config.Mistakes,
			Traces: signals.Traces, Meter: signals.Meter,
			service: service.Name, streams: keeper, health: checks, after: startsAfter(services, i),
		}
		processes[i] = p
		group.Go(func() error {
			if err := service.Run(ctx, p); err != nil {
				return fmt.Errorf("%s: %w", service.Name, err)
			}
			return nil
		})
	}
	group.Go(func() error {
		return keeper.run(ctx, func(maxCommit int) error {
			for i, service := range services {
				if err := broker.CheckCommit(maxCommit, service.MinCommit, service.Name); err != nil {
					return err
				}
				processes[i].MaxCommit = maxCommit
			}
			return nil
		})
	})
	<-ctx.Done()
	log.Info("stopping")
	err = waitAtMost(shutdownDeadline, group.Wait)
	if watches && err == nil {
		keeper.markAtStop(ctx)
	}
	return err
}

func waitAtMost(limit time.Duration, wait func() error) error {
	done := make(chan error, 1)
	go func() { done <- wait() }()
	select {
	case err := <-done:
		return err
	case <-time.After(limit):
		return fmt.Errorf("the services did not stop within %s; what they had not recorded is sent again after the next start", limit)
	}
}
