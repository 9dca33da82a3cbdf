package delivery

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// findInterval is how soon a process notices retries that another has stored.
	findInterval = time.Second
	// retryLoopIdle is how long a pull loop stays open on an empty queue.
	retryLoopIdle = time.Minute
	// nakInterval is the pause between bursts of delayed naks. Each nak puts the
	// server's redelivery timer back by 10ms, so a steady flow would keep that timer from firing.
	nakInterval = 100 * time.Millisecond
	// maxBlockedManual is how many manual retries of an endpoint with an order wait in memory.
	// A retry that an operator brings forward is in the same queue, and does not have to wait for that many.
	maxBlockedManual = 10_000
	// maxExactQueues is how many queues an endpoint has before further waits share the queues of attempt.QueueFor.
	// Each queue is a consumer, so a tenant must not get one for every wait that it can think of.
	maxExactQueues = 16
)

// A retryConsumer is the consumer of one queue of an endpoint's retries.
type retryConsumer struct {
	storage  *storage
	targets  *targets
	log      *slog.Logger
	queue    time.Duration
	warnings rate.Sometimes
	// fence is nil if the endpoint has no order.
	fence *fence

	// stop ends its pull loop. needed is when the queue last had a retry. Both are guarded by sender.mu.
	stop   context.CancelFunc
	needed time.Time

	mu sync.Mutex
	// notDue has the tasks for the next burst of naks.
	notDue []*task
}

func (r *retryConsumer) open(ctx context.Context) (stream, name string, err error) {
	// The consumer must not be created again for an endpoint that was deleted a moment ago.
	if _, err := r.storage.registry.Get(ctx, r.targets.id); err != nil {
		return "", "", err
	}
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	config := streams.RetryConsumer(r.targets.id, r.queue)
	if r.queue == attempt.NowQueue && r.targets.order.IsSet() {
		config.MaxAckPending = maxBlockedManual
	}
	if _, err := r.storage.js.CreateOrUpdateConsumer(ctx, streams.Retries, config); err != nil {
		return "", "", fmt.Errorf("open the retry consumer: %w", err)
	}
	return streams.Retries, config.Durable, nil
}

// admit lets through a retry that is due, and naks any other until it is.
func (r *retryConsumer) admit(ctx context.Context, t *task) bool {
	stored, err := attempt.DecodeRetry(&t.msg)
	if err != nil {
		r.warnings.Do(func() { r.log.Error("cannot read a retry; it is kept", "error", err) })
		t.nak(time.Minute)
		return false
	}
	if r.fence != nil && r.fence.isLate(stored) {
		t.discard()
		return false
	}
	t.queued, t.retry, t.replay = true, stored, stored.Replay
	isWaitless := r.queue == attempt.NowQueue || r.queue == attempt.BlockedQueue
	if isWaitless || !stored.Due.After(time.Now()) || r.wasGivenUp(ctx, t) {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notDue = append(r.notDue, t)
	if len(r.notDue) == 1 {
		time.AfterFunc(nakInterval, r.nakNotDue)
	}
	return false
}

// wasGivenUp reports whether the retry is only going to be dropped. A request that was in flight
// when its delivery was skipped, or its replay cancelled, stores its retry afterwards.
func (r *retryConsumer) wasGivenUp(ctx context.Context, t *task) bool {
	if t.replay != "" {
		job, _ := r.storage.replayJob(ctx, t.replay) // without an answer, the retry waits for its time
		return job != nil && job.State == replay.Cancelled
	}
	target, err := r.targets.current(ctx)
	return err == nil && target.endpoint.SkipOf(t.event()) != nil
}

func (r *retryConsumer) nakNotDue() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range r.notDue {
		t.nak(time.Until(t.retry.Due))
	}
	r.notDue = nil
}

// openQueue returns the queue in which to store a retry that is meant for the given one, and sees that it is pulled.
func (s *sender) openQueue(queue time.Duration) time.Duration {
	isWait := queue != attempt.NowQueue && queue != attempt.BlockedQueue && queue != overflowQueue
	s.mu.Lock()
	if isWait && len(s.retryLoops) >= maxExactQueues && s.retryLoops[queue] == nil {
		queue = attempt.QueueFor(queue)
	}
	s.mu.Unlock()
	s.needRetryLoop(queue)
	return queue
}

// needRetryLoop starts the pull loop for a queue, or keeps it open.
func (s *sender) needRetryLoop(queue time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.open {
		return
	}
	// While there is an order, the sequencer reads the blocked retries itself.
	if queue == attempt.BlockedQueue && s.targets.order.IsSet() {
		if s.sequencer != nil {
			s.sequencer.fence.hasBlocked.Store(true)
		}
		return
	}
	r := s.retryLoops[queue]
	if r == nil {
		ctx, stop := context.WithCancel(s.ctx)
		r = &retryConsumer{storage: s.shared.storage, targets: s.targets, log: s.log, queue: queue, stop: stop, warnings: rate.Sometimes{Interval: time.Minute}}
		s.retryLoops[queue] = r
		s.loops.Go(func() {
			defer stop()
			s.pullRetries(ctx, r)
		})
	}
	r.needed = time.Now()
}

func (s *sender) pullRetries(ctx context.Context, r *retryConsumer) {
	if r.queue == attempt.BlockedQueue {
		// The order has been turned off, but its last owner may still have some of these in flight.
		owned, err := s.shared.leases.Acquire(ctx, s.id)
		if err != nil {
			return
		}
		defer owned.Release()
	}
	loop := s.newPullLoop(r, s.executor.start)
	loop.mayPostpone = s.sequencer == nil && r.queue != attempt.NowQueue
	if s.sequencer != nil {
		loop.tasks.rememberAcks, r.fence = true, s.sequencer.fence
	}
	if s.sequencer != nil && r.queue == attempt.NowQueue {
		loop.inOrder = &inOrderPull{series: attempt.ManualSeries}
	}
	loop.run(ctx)
}

// closeIdleRetryLoops stops the loops whose queues are empty. The server then removes their consumers.
func (s *sender) closeIdleRetryLoops() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for queue, r := range s.retryLoops {
		if time.Since(r.needed) > retryLoopIdle {
			r.stop()
			delete(s.retryLoops, queue)
		}
	}
}

// findRetries keeps a pull loop open for each queue that has any retry, whoever
// stored it and under whatever schedule, until ctx ends.
func (e *Engine) findRetries(ctx context.Context) {
	for pause := findInterval / 8; backoff.Sleep(ctx, pause); pause = min(2*pause, findInterval) {
		queues, err := e.shared.retries.Queues(ctx)
		if ctx.Err() == nil {
			e.shared.faults.queues.Report(err)
		}
		if err != nil {
			continue
		}
		e.eachSender(func(s *sender) {
			for queue := range queues[s.id] {
				s.needRetryLoop(queue)
			}
			s.closeIdleRetryLoops()
		})
	}
}
