// Package delivery is the engine that turns events into signed requests. The
// sending services differ only in which endpoints they give it.
//
// An event that an endpoint is owed takes this path:
//
//	pullLoop     pulls it, from the log, a queue of retries or a replay, and holds it
//	admission     lets it through when a slot is free and the endpoint is not down
//	attempt  signs and posts it
//	decide   turns the response into delivered, waiting or failed
//	settle   queues the retry, records the attempt, and only then acknowledges
//
// A crash at any point repeats a request and never loses one. Without a fault
// each attempt is made once.
package delivery

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/trace"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/outbound"
	"github.com/ledgerhook/ledgerhook/internal/process"
	"github.com/ledgerhook/ledgerhook/internal/replay"
	"github.com/ledgerhook/ledgerhook/internal/retry"
	"github.com/ledgerhook/ledgerhook/internal/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

// An Engine sends to every endpoint of one kind.
type Engine struct {
	kind                       endpoint.Kind
	resolve                    func(*endpoint.Endpoint) (*Target, error)
	concurrency                int
	pool                       *pool
	workers                    *workers
	failingAfter, disableAfter time.Duration

	js        jetstream.JetStream
	log       *slog.Logger
	tracer    trace.Tracer
	metrics   *metrics
	client    *outbound.Client
	registry  *endpoint.Registry
	events    *store.Stream
	entries   *eventlog.Cache
	retries   *attempt.Retries
	replays   *replay.Store
	attempts  *attempt.Log
	aside     *eventlog.Aside
	heads     *attempt.Heads
	bookings  *store.Bucket[booking]
	publisher *publisher.Publisher
	// noticed says that the registry has notices to publish.
	noticed chan struct{}

	// The senders share these, so that an outage is logged once and not once for each.
	reading, loading, opening, recording *retry.Fault
	following                            atomic.Bool
	// gathering counts the settlers that are waiting for more attempts.
	gathering atomic.Int64

	mu      sync.Mutex
	senders map[string]*sender
	running sync.WaitGroup
}

// New returns an Engine for the endpoints.
func New(p *process.Process, config Config, endpoints Endpoints) (*Engine, error) {
	pub, err := publisher.New(p.JetStream.Conn(), publisher.Config{Tenant: event.SystemTenant, Timeout: store.RequestTimeout, TracerProvider: p.Traces})
	if err != nil {
		return nil, err
	}
	client := outbound.NewClient(config.Outbound, endpoints.Guard)
	if endpoints.Guard != nil && client.UsesProxy() {
		p.Log.Warn("tenants' requests go through a proxy, which must itself refuse names that resolve to private addresses")
	}
	metrics, err := newMetrics(p.Meter, endpoints.Kind)
	if err != nil {
		return nil, err
	}
	aside, err := eventlog.NewAside(p.JetStream, p.Log, p.Meter)
	if err != nil {
		return nil, err
	}
	return &Engine{
		kind:         endpoints.Kind,
		resolve:      endpoints.Resolve,
		pool:         &pool{size: int64(config.MaxInFlight)},
		workers:      newWorkers(),
		failingAfter: time.Duration(config.FailingAfter),
		disableAfter: time.Duration(config.DisableAfter),
		heads:        attempt.NewHeads(p.JetStream),
		bookings:     store.NewBucket[booking](p.JetStream, streams.Positions),
		publisher:    pub,
		noticed:      make(chan struct{}, 1),
		concurrency:  int(config.Concurrency),
		js:           p.JetStream,
		log:          p.Log,
		tracer:       p.Traces.Tracer("ledgerhook/delivery"),
		metrics:      metrics,
		client:       client,
		registry:     p.Registry,
		events:       store.NewStream(p.JetStream, streams.Log),
		entries:      p.Entries,
		retries:      attempt.NewRetries(p.JetStream),
		replays:      p.Replays,
		attempts:     attempt.NewLog(p.JetStream),
		aside:        aside,
		reading:      retry.NewFault(p.Log, "read from NATS"),
		loading:      retry.NewFault(p.Log, "read the events of retries"),
		opening:      retry.NewFault(p.Log, "open a consumer"),
		recording:    retry.NewFault(p.Log, "record attempts"),
		senders:      map[string]*sender{},
	}, nil
}

// Run delivers until ctx ends. It then lets the requests in flight finish, and
// records them, before it returns.
func (e *Engine) Run(ctx context.Context) {
	e.running.Go(func() { e.findRetries(ctx) })
	e.running.Go(func() { e.findReplays(ctx) })
	e.running.Go(func() { e.sweep(ctx) })
	e.running.Go(func() { e.announce(ctx) })
	var seen *store.Snapshot[endpoint.Endpoint]
	// Reading well within the lease means that no attempt has to wait for a read.
	const interval = endpoint.Lease * 2 / 5
	// The first read is fresh, so that it has what the service has just registered.
	for ok, age := true, time.Duration(0); ok; ok, age = retry.Sleep(ctx, interval), interval/2 {
		var latest *store.Snapshot[endpoint.Endpoint]
		if retry.Until(ctx, e.reading, func() (err error) {
			latest, err = e.registry.Since(ctx, time.Now().Add(-age))
			return err
		}) != nil {
			break
		}
		if latest.Differs(seen) && e.reconcile(ctx, latest.Records) {
			seen = latest
		}
		e.following.Store(true)
	}
	e.running.Wait()
	e.workers.dismiss()
	e.client.Close()
}

// RunWith runs the engine beside other work, until ctx ends or that work does.
func (e *Engine) RunWith(ctx context.Context, work func(context.Context) error) error {
	ctx, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { e.Run(ctx) })
	return work(ctx)
}

// Ready returns nil if the engine can pull and record. An endpoint that is down
// is no fault of the engine's.
func (e *Engine) Ready() error {
	if !e.following.Load() {
		return errors.New("starting")
	}
	return cmp.Or(e.reading.Err(), e.loading.Err(), e.opening.Err(), e.recording.Err())
}

// sweep finishes deletions that a crash has interrupted, until ctx ends.
func (e *Engine) sweep(ctx context.Context) {
	for pause := 5 * time.Second; retry.Sleep(ctx, pause); pause = 10 * time.Minute {
		if err := e.registry.Sweep(ctx); err != nil {
			e.log.Debug("the sweep for deleted endpoints failed", "error", err)
		}
	}
}

// reconcile starts and stops senders to match the registry.
func (e *Engine) reconcile(ctx context.Context, endpoints map[string]*endpoint.Endpoint) (complete bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	complete = true
	for id, s := range e.senders {
		if stored := endpoints[id]; stored == nil || stored.Held() {
			s.gone.Store(stored == nil)
			s.stop()
		}
	}
	for id, stored := range endpoints {
		if stored.Kind == e.kind && len(stored.Health.Notices) > 0 {
			signal(e.noticed)
		}
		if stored.Kind != e.kind || stored.Held() {
			continue
		}
		if s := e.senders[id]; s != nil {
			complete = complete && !s.stopping()
			s.followOrdering(stored.Subscription().Ordered)
			continue
		}
		s := newSender(ctx, e, id)
		s.followOrdering(stored.Subscription().Ordered)
		e.senders[id] = s
		e.running.Go(func() {
			s.run()
			e.mu.Lock()
			defer e.mu.Unlock()
			delete(e.senders, id)
		})
	}
	return complete
}
