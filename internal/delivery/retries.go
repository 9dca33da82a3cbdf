package delivery

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/replay"
	"github.com/ledgerhook/ledgerhook/internal/retry"
	"github.com/ledgerhook/ledgerhook/internal/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// findInterval is how soon a process takes up retries that another has queued.
	findInterval = time.Second
	// retryLaneIdle is how long a pullLoop stays open on an empty queue.
	retryLaneIdle = time.Minute
	// nakInterval is the pause between bursts of delayed naks. Each one puts the
	// server's redelivery timer back by 10ms, so a steady flow would stop it firing.
	nakInterval = 100 * time.Millisecond
)

// A retryConsumer is the source for one queue of an endpoint's retries.
type retryConsumer struct {
	sender *sender
	queue  time.Duration
	stop   context.CancelFunc
	needed time.Time // guarded by sender.laneMu

	mu    sync.Mutex
	early []*task
}

func (r *retryConsumer) open(ctx context.Context) (stream, consumer string, err error) {
	// The consumer may be missing because its endpoint was deleted a moment ago.
	e, err := r.sender.registry.Get(ctx, r.sender.id)
	if err != nil {
		return "", "", err
	}
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	config := streams.RetryConsumer(r.sender.id, r.queue)
	if r.queue == 0 && e.Subscription().Ordered {
		config.MaxAckPending = 1 // in any other queue, one that waits would hold the window
	}
	if _, err := r.sender.js.CreateOrUpdateConsumer(ctx, streams.Retries, config); err != nil {
		return "", "", fmt.Errorf("open the retry consumer: %w", err)
	}
	return streams.Retries, config.Durable, nil
}

// admit lets through a retry that is due, and naks any other until it is.
func (r *retryConsumer) admit(ctx context.Context, t *task) bool {
	p, err := store.Decode[*attempt.Retry](t.msg.Data)
	if err != nil {
		r.sender.warnings.Do(func() { r.sender.log.Error("cannot read a retry; it is kept", "error", err) })
		t.nak(time.Minute)
		return false
	}
	t.queued, t.retry, t.replay = true, p, p.Replay
	if r.queue == 0 {
		p.Due = time.Time{}
	}
	// A request that was under way when its replay was cancelled files its retry afterwards.
	if p.Replay != "" {
		if state, _ := r.sender.replayState(ctx, p.Replay); state == replay.Cancelled {
			p.Due = time.Time{}
		}
	}
	if !p.Due.After(time.Now()) {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.early = append(r.early, t); len(r.early) == 1 {
		time.AfterFunc(nakInterval, r.nakEarly)
	}
	return false
}

func (r *retryConsumer) nakEarly() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range r.early {
		t.nak(time.Until(t.retry.Due))
	}
	r.early = nil
}

// needRetryLane starts the pullLoop for a queue, or keeps it open.
func (s *sender) needRetryLane(queue time.Duration) {
	s.laneMu.Lock()
	defer s.laneMu.Unlock()
	if s.stopping() {
		return
	}
	r := s.retryLanes[queue]
	if r == nil {
		ctx, stop := context.WithCancel(s.ctx)
		r = &retryConsumer{sender: s, queue: queue, stop: stop}
		s.retryLanes[queue] = r
		s.lanes.Go(func() {
			defer stop()
			newPullLoop(s, r).run(ctx)
		})
	}
	r.needed = time.Now()
}

// followOrdering closes the pullLoop whose window depends on it, if ordering has been
// turned on or off. findRetries opens it again.
func (s *sender) followOrdering(ordered bool) {
	s.laneMu.Lock()
	defer s.laneMu.Unlock()
	if r := s.retryLanes[0]; r != nil && ordered != s.lanesOrdered {
		r.stop()
		delete(s.retryLanes, 0)
	}
	s.lanesOrdered = ordered
}

// closeIdleRetryLanes stops lanes whose queues are empty. The server then removes their consumers.
func (s *sender) closeIdleRetryLanes() {
	s.laneMu.Lock()
	defer s.laneMu.Unlock()
	for queue, r := range s.retryLanes {
		if time.Since(r.needed) > retryLaneIdle {
			r.stop()
			delete(s.retryLanes, queue)
		}
	}
}

// findRetries keeps a pullLoop open for each queue that holds anything, whoever
// wrote it and under whatever schedule, until ctx ends.
func (e *Engine) findRetries(ctx context.Context) {
	for pause := findInterval / 8; retry.Sleep(ctx, pause); pause = min(2*pause, findInterval) {
		queues, err := e.retries.Queues(ctx)
		if err != nil {
			if ctx.Err() == nil {
				e.reading.Report(err)
			}
			continue
		}
		e.mu.Lock()
		for id, s := range e.senders {
			for queue := range queues[id] {
				s.needRetryLane(queue)
			}
			s.closeIdleRetryLanes()
		}
		e.mu.Unlock()
	}
}
