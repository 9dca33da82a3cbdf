package delivery

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/lease"
)

// A sender is all that one process does for one endpoint, for as long as the endpoint's order stays the same.
// It only connects the parts, and starts and stops them. Senders share no queue, so none can delay another.
//
// Without an order, the senders of all replicas work at once. With one, only the sender that has the endpoint's lease does.
type sender struct {
	shared *shared
	id     string
	log    *slog.Logger

	// ctx ends when the sender is to take no more work.
	ctx  context.Context //nolint:containedctx // pull loops start at any time in the sender's life
	stop context.CancelCauseFunc

	targets  *targets
	shares   *shares
	breaker  *breaker
	executor *executor
	recorder *recorder
	health   *healthMonitor

	mu sync.Mutex
	// open is set while pull loops for retries and replays may be started. The other fields do not change after it is set.
	open bool
	// sequencer is nil if no order is kept.
	sequencer *sequencer
	// retriesOnly is set while an order has to wait for a backlog of retries from before it.
	retriesOnly bool
	retryLoops  map[time.Duration]*retryConsumer
	replayLoops map[string]bool
	loops       sync.WaitGroup
}

func newSender(ctx context.Context, parts *shared, stored *endpoint.Endpoint) *sender {
	log := parts.log.With("endpoint", stored.ID)
	s := &sender{shared: parts, id: stored.ID, log: log, retryLoops: map[time.Duration]*retryConsumer{}, replayLoops: map[string]bool{}}
	s.ctx, s.stop = context.WithCancelCause(ctx)
	s.targets = &targets{
		storage: parts.storage, resolve: parts.resolve, log: log, id: stored.ID, order: stored.Order(), warnings: rate.Sometimes{Interval: time.Minute},
	}
	s.shares, s.breaker = parts.capacity.newShares(stored.Tenant), newBreaker()
	slowed := func(reached limit) { parts.slowdowns.report(stored.Tenant, stored.ID, reached) }
	s.health = newHealthMonitor(parts.storage, s.targets, &parts.config, log)
	s.recorder = newRecorder(parts.storage, parts.batching, stored.ID, log)
	s.recorder.openQueue, s.recorder.recorded = s.openQueue, s.health.note
	s.executor = &executor{
		storage: parts.storage, requester: parts.requester, workers: parts.workers, targets: s.targets, recorder: s.recorder, log: log,
		admission: newAdmission(int(parts.config.Concurrency), s.shares, slowed), limiter: newRateLimiter(parts.bookings, stored.ID),
		breaker: s.breaker, budget: s.shares.budget, overBudget: func() { slowed(limitBudget) },
		ctx: s.ctx, warnings: rate.Sometimes{Interval: time.Minute},
	}
	return s
}

// run returns when the sender has stopped and its requests are recorded. engine is the engine's context.
func (s *sender) run(engine context.Context) {
	defer s.stop(nil)
	if !s.targets.order.IsSet() {
		s.work(engine, s.pullUnordered)
	} else if owned, err := s.shared.leases.Acquire(s.ctx, s.id); err == nil {
		s.executor.lease, s.executor.restart = owned, s.stop
		s.recorder.lease, s.recorder.hurry = owned, s.executor.hasSpareSlots
		s.work(engine, func() { s.pullOrdered(owned) })
		owned.Release()
	}
	// What was in flight may have written again what a deletion had removed.
	if errors.Is(context.Cause(s.ctx), errNotSendable) {
		if err := s.shared.registry.Tidy(context.WithoutCancel(engine), s.id); err != nil {
			s.log.Debug("a later sweep must tidy up after the endpoint", "error", err)
		}
	} else if engine.Err() == nil {
		s.shared.restartWarnings.Do(func() {
			s.log.Warn("sending to an endpoint with an order was interrupted, and starts again (logged at most once a minute)", "error", context.Cause(s.ctx))
		})
		backoff.Sleep(engine, restartPause)
	}
}

// restartPause keeps a lasting fault from restarting a sender in a tight loop.
const restartPause = 250 * time.Millisecond

// work runs the recorder and the health monitor around pull, which returns when the sender is stopping.
func (s *sender) work(engine context.Context, pull func()) {
	var background sync.WaitGroup
	background.Go(func() { s.recorder.run(engine) })
	background.Go(func() { s.health.run(s.ctx) })
	pull()
	s.mu.Lock()
	s.open = false
	s.mu.Unlock()
	s.loops.Wait()
	if s.sequencer != nil {
		s.sequencer.close(engine)
	}
	s.recorder.close()
	background.Wait()
}

func (s *sender) pullUnordered() {
	s.openLoops()
	s.pullLive(nil)
}

func (s *sender) pullLive(inOrder *inOrderPull) {
	live := newLiveConsumer(s.shared.storage, s.targets, s.log)
	loop := s.newPullLoop(live, s.executor.start)
	loop.inOrder, loop.dispatcher.isLive = inOrder, true
	if inOrder == nil {
		loop.overflow = &overflow{storage: s.shared.storage, targets: s.targets, breaker: s.breaker, recorder: s.recorder, live: live}
	}
	s.loops.Go(func() { live.keepPosition(s.ctx, &s.recorder.lastRecord) })
	loop.run(s.ctx)
}

func (s *sender) pullOrdered(owned *lease.Lease) {
	s.loops.Go(func() {
		select {
		case <-owned.Lost():
			s.stop(lease.ErrLost)
		case <-s.ctx.Done():
		}
	})
	tracked := claim{share: &s.shares.tracking}
	if !s.awaitTarget() || s.drainOldRetries(&tracked) {
		tracked.lower(0)
		return
	}
	late, err := newFence(s.ctx, s.shared.retries, owned, s.id)
	if err != nil {
		tracked.lower(0)
		s.stop(err)
		return
	}
	s.sequencer = &sequencer{
		fence:   late,
		storage: s.shared.storage, targets: s.targets, recorder: s.recorder, log: s.log, id: s.id, order: s.targets.order, restart: s.stop,
		loaded: make(chan struct{}), parked: newDispatcher(s.executor.start, s.breaker), parkedTasks: newTaskSet(&s.shares.tracking),
		maxUnfinished: s.shared.maxUnfinished, tracked: tracked,
		series: map[attempt.Series]*ordering.Scheduler[deliveryState]{}, blocked: map[*scheduled]struct{}{},
	}
	s.loops.Go(func() { s.sequencer.parked.run(s.ctx) })
	s.loops.Go(func() {
		select {
		case <-s.sequencer.loaded:
			s.openLoops()
			s.sequencer.run(s.ctx)
		case <-s.ctx.Done():
		}
	})
	s.pullLive(&inOrderPull{live: true})
}

// awaitTarget waits while the endpoint's settings cannot be used, since each task would restart the sender. It reports false if the sender has stopped.
func (s *sender) awaitTarget() bool {
	for {
		if _, err := s.targets.current(s.ctx); err == nil {
			return true
		}
		if !backoff.Sleep(s.ctx, time.Second) {
			return false
		}
	}
}

// drainOldRetries is for an endpoint that has more retries than a sequencer can keep in memory, which takes a long outage
// without an order. It sends those as they fall due, and nothing else, until they are few enough. It reports whether the sender has stopped.
// It leaves the memory for the retries in tracked.
func (s *sender) drainOldRetries(tracked *claim) (stopped bool) {
	limit := 4 * uint64(s.shared.maxUnfinished) //nolint:gosec // it is positive
	for draining := false; ; draining = true {
		var total uint64
		err := backoff.Until(s.ctx, s.shared.faults.loading, func() error {
			queues, err := s.shared.retries.Queues(s.ctx)
			total = 0
			for queue, count := range queues[s.id] {
				if queue != attempt.BlockedQueue && (draining || queue != attempt.NowQueue) {
					total += count
				}
			}
			return err
		})
		fits := err == nil && total <= limit && claimDeliveries(tracked, int64(total))
		if fits && draining {
			s.stop(errors.New("its retries are few enough to be put in order"))
		}
		if err != nil || fits {
			return s.ctx.Err() != nil
		}
		if !draining {
			s.log.Warn("the endpoint has too many retries from before its order was set, or for its share of the memory; new events wait until there are fewer",
				"retries", total, "limit", limit)
			s.retriesOnly = true
			s.openLoops()
		}
		if !backoff.Sleep(s.ctx, findInterval) {
			return true
		}
	}
}

// fewRetries is how many stored retries a sequencer reads even if the endpoint has no memory to spare.
const fewRetries = 256

// claimDeliveries reports whether the endpoint has the memory for that many deliveries, and puts it in the empty claim.
func claimDeliveries(c *claim, count int64) bool {
	if count <= fewRetries {
		return true
	}
	// take alone would give the first to ask more than its share.
	bytes := count * deliveryBytes
	if 2*bytes > c.share.room() || !c.share.take(bytes) {
		return false
	}
	c.amount = bytes
	return true
}

func (s *sender) openLoops() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open = s.ctx.Err() == nil
}

func (s *sender) newPullLoop(from consumer, start func(context.Context, *task) bool) *pullLoop {
	return &pullLoop{
		storage: s.shared.storage, batching: s.shared.batching, log: s.log, consumer: from,
		dispatcher: newDispatcher(start, s.breaker), tasks: newTaskSet(&s.shares.tracking), sequencer: s.sequencer,
		screen: &screen{storage: s.shared.storage, executor: s.executor, confirmed: confirmation{storage: s.shared.storage, id: s.id}},
		shares: s.shares, maxStopped: s.shared.maxStopped, isGlobal: s.id == endpoint.GlobalID,
	}
}
