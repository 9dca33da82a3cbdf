package delivery

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/replay"
	"github.com/ledgerhook/ledgerhook/internal/retry"
	"github.com/ledgerhook/ledgerhook/internal/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// replayInterval is how often jobs are looked for, and checked for having ended.
const replayInterval = 200 * time.Millisecond

// A replayConsumer is one job's own consumer on the log. It shares the endpoint's
// admission, taking turns with the live pullLoop, and nothing else.
type replayConsumer struct {
	sender      *sender
	job         *replay.Job
	rateLimiter *rateLimiter

	// Only the pullLoop's pulling goroutine uses these.
	selection, attempted *roaring64.Bitmap
}

func (r *replayConsumer) consumer() string { return streams.ReplayConsumerName(r.sender.id, r.job.ID) }

func (r *replayConsumer) open(ctx context.Context) (stream, consumer string, err error) {
	s := r.sender
	if job, err := s.replays.Get(ctx, r.job.ID); err != nil || job.State != replay.Running {
		return "", "", errors.Join(err, store.ErrNotFound)
	}
	e, err := s.registry.Get(ctx, s.id)
	if err != nil {
		return "", "", err
	}
	if r.selection, err = r.job.Selection(); err != nil {
		return "", "", err
	}
	config := streams.ReplayConsumer(s.id, r.job.ID, e.ReplayFilters(), r.job.From, e.Subscription().Ordered)
	if err := r.fitWindow(ctx, e, config.MaxAckPending); err != nil {
		return "", "", fmt.Errorf("change the replay's consumer: %w", err)
	}
	if !s.awaitEarlierRequests(ctx) {
		return "", "", ctx.Err()
	}
	// A consumer that was lost, or has forgotten its last acks, goes over old ground.
	r.attempted = roaring64.New()
	for record, err := range s.attempts.Scan(ctx, s.id, r.job.Attempts) {
		if err != nil {
			return "", "", err
		}
		if record.Replay == r.job.ID && !record.Holding {
			r.attempted.Add(record.Sequence)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	_, err = s.js.CreateConsumer(ctx, streams.Log, config)
	if err != nil && !errors.Is(err, jetstream.ErrConsumerExists) {
		return "", "", fmt.Errorf("open the replay's consumer: %w", err)
	}
	return streams.Log, r.consumer(), nil
}

// fitWindow follows a change of ordering, as the live consumer does.
func (r *replayConsumer) fitWindow(ctx context.Context, e *endpoint.Endpoint, window int) error {
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	consumer, err := r.sender.js.Consumer(ctx, streams.Log, r.consumer())
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	switch info := consumer.CachedInfo(); {
	case info.Config.MaxAckPending == window:
	case info.NumAckPending > window && e.Reordered.After(info.Created):
		err = r.sender.events.DeleteConsumer(ctx, info.Name)
	default:
		info.Config.MaxAckPending = window
		_, err = r.sender.js.UpdateConsumer(ctx, streams.Log, info.Config)
	}
	return err
}

func (r *replayConsumer) admit(ctx context.Context, t *task) bool {
	sequence := t.msg.Sequence
	if sequence > r.job.To {
		t.nak(time.Hour) // a consumer has no end, so it is left to fill its window
		return false
	}
	known, err := r.sender.current(ctx)
	if err != nil {
		t.nak(time.Second)
		return false
	}
	tenant, eventType := streams.SplitEventSubject(t.msg.Subject)
	if r.attempted.Contains(sequence) || r.selection != nil && !r.selection.Contains(sequence) || !r.job.Wants(known.endpoint, sequence, tenant, eventType) {
		t.skip()
		return false
	}
	t.replay = r.job.ID
	return true
}

// pace waits for the job's own rate.
func (r *replayConsumer) pace(ctx context.Context) bool {
	return r.job.Rate == 0 || retry.Until(ctx, r.sender.recording, func() error { return r.rateLimiter.await(ctx, r.job.Rate) }) == nil
}

// run works on the job until it has ended, ctx does, or ordering is turned on or off.
func (r *replayConsumer) run(ctx context.Context) {
	s := r.sender
	known, err := s.current(ctx)
	if err != nil {
		return
	}
	pulling, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	l := newPullLoop(s, r)
	l.pace = r.pace
	running.Go(func() { l.run(pulling) })

	state, ordered := replay.Running, known.endpoint.Subscription().Ordered
	for state == replay.Running && retry.Sleep(ctx, replayInterval) {
		if known, err = s.current(ctx); err != nil || known.endpoint.Subscription().Ordered != ordered {
			break
		}
		if stored, err := s.replayState(ctx, r.job.ID); err == nil {
			state = stored
		}
		if state == replay.Running && r.finished(ctx) && s.replays.End(ctx, r.job.ID, replay.Done) == nil {
			state = replay.Done
		}
	}
	stop()
	running.Wait()
	ctx = context.WithoutCancel(ctx)
	if state == replay.Cancelled {
		// CancelReplay has done this, but a request may have been under way.
		_ = s.heads.Cancel(ctx, s.id, r.job.ID, known.endpoint.Owes)
	}
	if state != replay.Running {
		// A consumer that is left lapses, and the keys go with the endpoint.
		_ = errors.Join(s.events.DeleteConsumer(ctx, r.consumer()), s.bookings.Forget(ctx, s.id+"."+r.job.ID))
	}
}

// finished reports whether nothing up to the job's end is left on its consumer.
func (r *replayConsumer) finished(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	consumer, err := r.sender.js.Consumer(ctx, streams.Log, r.consumer())
	if err != nil {
		return false
	}
	info := consumer.CachedInfo()
	if info.AckFloor.Stream >= r.job.To {
		return true
	}
	// The last event may have expired, or the filters may no longer take it in.
	for _, filter := range endpoint.FiltersOf(info) {
		next, err := r.sender.events.Next(ctx, filter, max(info.AckFloor.Stream+1, r.job.From))
		if err == nil && next.Sequence <= r.job.To || err != nil && !errors.Is(err, store.ErrNotFound) {
			return false
		}
	}
	return true
}

// replayState returns a job's state as it was at most one lease ago. A job that
// has been forgotten is done.
func (s *sender) replayState(ctx context.Context, id string) (replay.State, error) {
	jobs, err := s.replays.Since(ctx, time.Now().Add(-endpoint.Lease))
	if err != nil {
		return "", err
	}
	if job := jobs.Records[id]; job != nil {
		return job.State, nil
	}
	return replay.Done, nil
}

// needReplay starts the job's pullLoop, unless it runs already.
func (s *sender) needReplay(job *replay.Job) {
	s.laneMu.Lock()
	defer s.laneMu.Unlock()
	if s.stopping() || s.replaying[job.ID] {
		return
	}
	s.replaying[job.ID] = true
	s.lanes.Go(func() {
		(&replayConsumer{sender: s, job: job, rateLimiter: newRateLimiter(s.bookings, s.id+"."+job.ID)}).run(s.ctx)
		s.laneMu.Lock()
		defer s.laneMu.Unlock()
		delete(s.replaying, job.ID)
	})
}

// findReplays gives each running job to its endpoint's sender, until ctx ends.
func (e *Engine) findReplays(ctx context.Context) {
	for {
		age := replayInterval / 2
		select {
		case <-time.After(age):
		case <-e.replays.Started():
			age = 0
		case <-ctx.Done():
			return
		}
		e.mu.Lock()
		idle := len(e.senders) == 0
		e.mu.Unlock()
		if idle {
			continue
		}
		jobs, err := e.replays.Since(ctx, time.Now().Add(-age))
		if err != nil {
			continue // the registry's reader reports an outage
		}
		e.mu.Lock()
		for _, job := range jobs.Records {
			if s := e.senders[job.Endpoint]; s != nil && job.State == replay.Running {
				s.needReplay(job)
			}
		}
		e.mu.Unlock()
	}
}
