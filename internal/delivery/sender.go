package delivery

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/retry"
)

var errNotSendable = errors.New("the endpoint is held, or no longer exists")

// A sender is all that one process does for one endpoint. Senders share no
// queue, so none can delay another.
type sender struct {
	*Engine
	id  string
	log *slog.Logger

	// ctx ends when the sender is to take no more work.
	ctx  context.Context //nolint:containedctx // lanes start at any time in the sender's life
	stop context.CancelFunc

	admission     *admission
	rateLimiter   *rateLimiter
	recorder      *recorder
	healthMonitor *healthMonitor
	live          *liveConsumer
	resolved      atomic.Pointer[resolved]
	warnings      rate.Sometimes
	// gone is set when the sender stops because its endpoint was deleted.
	gone atomic.Bool

	laneMu       sync.Mutex
	retryLanes   map[time.Duration]*retryConsumer
	lanesOrdered bool
	replaying    map[string]bool
	lanes        sync.WaitGroup
}

// resolved is a Target with the version of the endpoint that it was made from.
type resolved struct {
	*Target
	endpoint *endpoint.Endpoint
	redact   *strings.Replacer
}

func newSender(ctx context.Context, e *Engine, id string) *sender {
	s := &sender{
		Engine:      e,
		id:          id,
		log:         e.log.With("endpoint", id),
		admission:   newAdmission(e.concurrency, e.pool),
		rateLimiter: newRateLimiter(e.bookings, id),
		warnings:    rate.Sometimes{Interval: time.Minute},
		replaying:   map[string]bool{},
		retryLanes:  map[time.Duration]*retryConsumer{},
	}
	s.ctx, s.stop = context.WithCancel(ctx)
	s.recorder = newRecorder(s)
	s.healthMonitor = newHealthMonitor(s)
	s.live = newLiveConsumer(s)
	return s
}

func (s *sender) run() {
	defer s.stop()
	var background sync.WaitGroup
	background.Go(s.recorder.run)
	background.Go(func() { s.healthMonitor.run(s.ctx) })
	background.Go(func() { s.live.keepPosition(s.ctx) })

	newPullLoop(s, s.live).run(s.ctx)
	// Taking the lock waits out a pullLoop that is starting; no other will now.
	s.laneMu.Lock()
	s.retryLanes = nil
	s.laneMu.Unlock()
	s.lanes.Wait()

	s.recorder.close()
	background.Wait()

	// What was in flight may have written again what the deletion had removed.
	if s.gone.Load() {
		if err := s.registry.Tidy(context.WithoutCancel(s.ctx), s.id); err != nil {
			s.log.Debug("a later sweep must tidy up after the endpoint", "error", err)
		}
	}
}

func (s *sender) stopping() bool { return s.ctx.Err() != nil }

// current returns the endpoint as it was at most one lease ago. It waits while
// NATS is away, when an attempt could not be recorded either.
func (s *sender) current(ctx context.Context) (*resolved, error) {
	snapshot, err := s.registry.Since(ctx, time.Now().Add(-endpoint.Lease))
	if err != nil {
		err = retry.Until(ctx, s.reading, func() (err error) {
			snapshot, err = s.registry.Since(ctx, time.Now().Add(-endpoint.Lease))
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	stored := snapshot.Records[s.id]
	if stored == nil || stored.Held() {
		return nil, errNotSendable
	}
	if have := s.resolved.Load(); have != nil && have.endpoint == stored && (have.Until.IsZero() || time.Now().Before(have.Until)) {
		return have, nil
	}
	fresh, err := s.newResolved(stored)
	if err != nil {
		s.warnings.Do(func() { s.log.Error("cannot send to the endpoint; its events are held", "error", err) })
		return nil, err
	}
	s.resolved.Store(fresh)
	return fresh, nil
}

func (e *Engine) newResolved(stored *endpoint.Endpoint) (*resolved, error) {
	target, err := e.resolve(stored)
	if err != nil {
		return nil, err
	}
	return &resolved{Target: target, endpoint: stored, redact: target.redactor()}, nil
}
