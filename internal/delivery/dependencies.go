package delivery

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/lease"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/resources"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Dependencies are all that an Engine uses outside itself. Each is required.
type Dependencies struct {
	JetStream jetstream.JetStream
	// Registry, Replays and Entries have caches, so the engines of one process should share them.
	Registry  *endpoint.Registry
	Replays   *replay.Store
	Entries   *eventlog.Cache
	Transport Transport
	// Memory is the bytes that the process may use, and Files how many files and connections it may open.
	Memory int64
	Files  int

	Log    *slog.Logger
	Traces trace.TracerProvider
	Meter  metric.Meter
}

// DependenciesOf returns a process's own, with a real HTTP client. The guard is nil if the URLs are the operator's.
func DependenciesOf(p *process.Process, config outbound.Config, guard *outbound.Guard) Dependencies {
	client := outbound.NewClient(config, guard)
	if guard != nil && client.UsesProxy() {
		p.Log.Warn("tenants' requests go through a proxy, which must itself refuse names that resolve to private addresses")
	}
	return Dependencies{
		JetStream: p.JetStream, Registry: p.Registry, Replays: p.Replays, Entries: p.Entries, Transport: client,
		Memory: resources.Memory(), Files: resources.Files(),
		Log: p.Log, Traces: p.Traces, Meter: p.Meter,
	}
}

// storage is the handles on NATS, with the state of their failures.
type storage struct {
	js       jetstream.JetStream
	registry *endpoint.Registry
	replays  *replay.Store
	events   *store.Stream
	entries  *eventlog.Cache
	aside    *eventlog.Aside
	attempts *attempt.Log
	retries  *attempt.Retries
	bookings *store.Bucket[booking]
	faults   faults
}

// faults has one Fault for each kind of work, so that the success of one does not hide the failure of
// another. All senders share them, so that an outage is logged once and not once for each endpoint.
type faults struct {
	registry, queues, replays, loading, opening, pulling, recording *backoff.Fault
}

func (f *faults) err() error {
	return cmp.Or(f.registry.Err(), f.queues.Err(), f.replays.Err(), f.loading.Err(), f.opening.Err(), f.pulling.Err(), f.recording.Err())
}

// shared is what an engine's senders have in common.
type shared struct {
	*storage
	config          Config
	resolve         func(*endpoint.Endpoint) (*Target, error)
	log             *slog.Logger
	requester       *requester
	leases          *lease.Holder
	capacity        *capacity
	slowdowns       *slowdowns
	workers         *workers
	batching        *batching
	restartWarnings *rate.Sometimes
	// These are MaxUnfinished and maxStopped, unless a test has lowered them.
	maxUnfinished, maxStopped int
}

func newShared(deps Dependencies, config Config, endpoints Endpoints) (*shared, error) {
	metrics, err := newMetrics(deps.Meter, endpoints.Kind)
	if err != nil {
		return nil, err
	}
	js := deps.JetStream
	aside, err := eventlog.NewAside(js, deps.Log, deps.Meter)
	if err != nil {
		return nil, err
	}
	return &shared{
		storage: &storage{
			js: js, registry: deps.Registry, replays: deps.Replays, events: store.NewStream(js, streams.Log), entries: deps.Entries, aside: aside,
			attempts: attempt.NewLog(js), retries: attempt.NewRetries(js), bookings: store.NewBucket[booking](js, streams.Positions),
			faults: faults{
				registry:  backoff.NewFault(deps.Log, "read from NATS"),
				queues:    backoff.NewFault(deps.Log, "look for retries"),
				replays:   backoff.NewFault(deps.Log, "look for replays"),
				loading:   backoff.NewFault(deps.Log, "read the events of retries"),
				opening:   backoff.NewFault(deps.Log, "open a consumer"),
				pulling:   backoff.NewFault(deps.Log, "pull from a consumer"),
				recording: backoff.NewFault(deps.Log, "record attempts"),
			},
		},
		config: config, resolve: endpoints.Resolve, log: deps.Log,
		requester: &requester{transport: deps.Transport, tracer: deps.Traces.Tracer("ledgerhook/delivery"), metrics: metrics, log: deps.Log},
		leases:    lease.NewHolder(js, deps.Log),
		capacity:  newCapacity(&config, deps.Memory, deps.Files),
		slowdowns: newSlowdowns(metrics, deps.Log),
		workers:   newWorkers(),
		batching:  &batching{},

		restartWarnings: &rate.Sometimes{Interval: time.Minute},
		maxUnfinished:   cmp.Or(endpoints.maxUnfinished, MaxUnfinished),
		maxStopped:      cmp.Or(endpoints.maxStopped, maxStopped),
	}, nil
}

// loadEvent returns the event and its size in bytes, or nil if the log no longer has the event. It waits while NATS is away, and fails only if ctx ends.
func (s *storage) loadEvent(ctx context.Context, event store.Ref) (entry *eventlog.Entry, size int, err error) {
	err = backoff.Until(ctx, s.faults.loading, func() error {
		msg, err := s.events.Get(ctx, event.Sequence)
		if errors.Is(err, store.ErrNotFound) {
			return nil
		}
		if err == nil && store.RefOf(msg) == event {
			entry, _ = eventlog.Read(msg) // it was read before its first attempt
			size = len(msg.Data)
		}
		return err
	})
	return entry, size, err
}

// readRegistry returns the endpoints as they were at most maxAge ago. It waits while NATS is away, and fails only if ctx ends.
func (s *storage) readRegistry(ctx context.Context, maxAge time.Duration) (*store.Snapshot[endpoint.Endpoint], error) {
	snapshot, err := s.registry.Since(ctx, time.Now().Add(-maxAge))
	if err == nil {
		return snapshot, nil // without touching the Fault, whose lock every request would contend for
	}
	err = backoff.Until(ctx, s.faults.registry, func() (err error) {
		snapshot, err = s.registry.Since(ctx, time.Now().Add(-maxAge))
		return err
	})
	return snapshot, err
}
