// Package delivery is the engine that turns events into signed requests. The three
// sending services differ only in which endpoints they give it.
//
// The Engine runs one sender for each endpoint. An event that the endpoint is owed passes these parts, in this order:
//
//	pull.go       pulls it from the log (live.go), a queue of retries (retries.go) or a replay (replay.go)
//	screen.go     ends it if the endpoint's content filter leaves it out
//	sequencer.go  holds it back while an earlier event with the same key is unfinished, if the endpoint has an order
//	dispatch.go   starts it when the circuit breaker, the tenant's budget, the shared pools and the rate limit allow
//	execute.go    loads the event and the endpoint's current settings
//	request.go    signs and posts it
//	decide.go     turns the response into delivered, waiting or failed
//	recorder.go   stores the retry, then records the attempt, and only then acks the message
//
// A crash at any point can repeat a request, and cannot lose one. Without a fault, each attempt is made once.
package delivery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// An Engine sends to every endpoint of one kind. Any number of replicas may run one.
type Engine struct {
	kind      endpoint.Kind
	log       *slog.Logger
	shared    *shared
	announcer *announcer
	failures  *failureCounter
	expiry    *expiryWatcher

	// started is set once the registry has been read.
	started atomic.Bool
	// senderEnded is set when a sender has stopped, so that the next poll starts another if the endpoint needs one.
	senderEnded atomic.Bool
	// sweepNow asks for a sweep, because an endpoint has been deleted.
	sweepNow chan struct{}

	mu      sync.Mutex
	senders map[string]*sender
	running sync.WaitGroup
}

// New returns an Engine that has not started.
func New(deps Dependencies, config Config, endpoints Endpoints) (*Engine, error) {
	parts, err := newShared(deps, config, endpoints)
	if err != nil {
		return nil, err
	}
	notices, err := newAnnouncer(deps, endpoints.Kind)
	if err != nil {
		return nil, err
	}
	expiry, err := newExpiryWatcher(deps, endpoints.Kind)
	if err != nil {
		return nil, err
	}
	return &Engine{
		kind: endpoints.Kind, log: deps.Log, shared: parts, announcer: notices, expiry: expiry,
		failures: newFailureCounter(deps, endpoints.Kind, notices.publisher),
		sweepNow: make(chan struct{}, 1), senders: map[string]*sender{},
	}, nil
}

// Run delivers until ctx ends. It then lets the requests in flight finish, and
// records them, before it returns.
func (e *Engine) Run(ctx context.Context) {
	e.running.Go(func() { e.findRetries(ctx) })
	e.running.Go(func() { e.findReplays(ctx) })
	e.running.Go(func() { e.sweep(ctx) })
	e.running.Go(func() { e.announcer.run(ctx) })
	e.running.Go(func() { e.failures.run(ctx) })
	e.running.Go(func() { e.expiry.run(ctx) })
	e.followRegistry(ctx)
	e.running.Wait()
	e.shared.workers.close()
	e.shared.requester.transport.Close()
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
// is not a fault of the engine's.
func (e *Engine) Ready() error {
	if err := e.shared.faults.err(); err != nil {
		return err
	}
	if !e.started.Load() {
		return errors.New("starting")
	}
	return e.shared.leases.Err()
}

// followRegistry keeps the senders in line with the registry, until ctx ends.
func (e *Engine) followRegistry(ctx context.Context) {
	// Reading well within endpoint.Lease means that no attempt has to wait for a read.
	const interval = endpoint.Lease * 2 / 5
	var seen *store.Snapshot[endpoint.Endpoint]
	// The first read is fresh, so that it has what the service has just registered.
	for maxAge := time.Duration(0); ; maxAge = interval / 2 {
		latest, err := e.shared.readRegistry(ctx, maxAge)
		if err != nil {
			return
		}
		e.shared.faults.registry.Report(nil)
		if e.senderEnded.Swap(false) || latest.Differs(seen) {
			e.reconcile(ctx, latest, seen)
			seen = latest
		}
		e.started.Store(true)
		if !backoff.Sleep(ctx, interval) {
			return
		}
	}
}

// reconcile stops the senders whose endpoints no longer want them, and starts those that are missing.
// A change of order is one of the reasons to stop: the next sender starts when the last has finished its requests.
func (e *Engine) reconcile(ctx context.Context, latest, previous *store.Snapshot[endpoint.Endpoint]) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for id, s := range e.senders {
		if !s.targets.accepts(latest.Records[id]) {
			s.stop(errNotSendable)
		}
	}
	if previous != nil {
		for id := range previous.Records {
			if latest.Records[id] == nil {
				signal(e.sweepNow)
			}
		}
	}
	for id, stored := range latest.Records {
		if stored.Kind != e.kind {
			continue
		}
		if len(stored.Health.Notices) > 0 {
			signal(e.announcer.wake)
		}
		if stored.IsSentTo() && e.senders[id] == nil {
			e.startSender(ctx, stored)
		}
	}
}

// startSender is called with e.mu locked.
func (e *Engine) startSender(ctx context.Context, stored *endpoint.Endpoint) {
	s := newSender(ctx, e.shared, stored)
	e.senders[stored.ID] = s
	e.running.Go(func() {
		s.run(ctx)
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.senders, stored.ID)
		e.senderEnded.Store(true)
	})
}

// eachSender calls visit for each sender, with e.mu locked.
func (e *Engine) eachSender(visit func(*sender)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, s := range e.senders {
		visit(s)
	}
}

// sweep removes what deleted endpoints have left, also if a crash interrupted the deletion, until ctx ends.
func (e *Engine) sweep(ctx context.Context) {
	for pause := 5 * time.Second; ; pause = 10 * time.Minute {
		select {
		case <-ctx.Done():
			return
		case <-e.sweepNow:
		case <-time.After(pause):
		}
		if err := errors.Join(e.removeOrphanedReplays(ctx), e.shared.registry.Sweep(ctx)); err != nil {
			e.log.Debug("the sweep for deleted endpoints failed", "error", err)
		}
		// A sweep lists every consumer, so deletions in quick succession share one.
		backoff.Sleep(ctx, time.Second)
	}
}

// removeOrphanedReplays removes the jobs of deleted endpoints, which no sender would ever end.
func (e *Engine) removeOrphanedReplays(ctx context.Context) error {
	jobs, err := e.shared.replays.Since(ctx, time.Now())
	if err != nil {
		return fmt.Errorf("read the replays: %w", err)
	}
	endpoints, err := e.shared.registry.Since(ctx, time.Now())
	if err != nil {
		return fmt.Errorf("read the endpoints: %w", err)
	}
	for _, job := range jobs.Records {
		if endpoints.Records[job.Endpoint] != nil {
			continue
		}
		deleted, err := e.shared.registry.WasDeleted(ctx, job.Endpoint)
		if deleted {
			err = errors.Join(e.shared.deleteReplayConsumer(ctx, job), e.shared.replays.Remove(ctx, job.ID))
		}
		if err != nil {
			return fmt.Errorf("remove the replay %s: %w", job.ID, err)
		}
	}
	return nil
}

// signal wakes whoever waits on a channel with room for one, and never blocks.
func signal(waiter chan<- struct{}) {
	select {
	case waiter <- struct{}{}:
	default:
	}
}
