package delivery

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// replayInterval is how often a running job is checked for having ended.
const replayInterval = 200 * time.Millisecond

// A replayConsumer is one job's own consumer on the log. Its tasks take turns with the live ones at the endpoint's limits.
type replayConsumer struct {
	storage *storage
	targets *targets
	job     *replay.Job
	// sequencer is nil if the endpoint has no order.
	sequencer *sequencer

	// The rest is used only by the pull loop's goroutine.
	endpoint *endpoint.Endpoint
	// selection is nil if the job sends all that it wants in its range. attempted has the sequences that have had their first attempt.
	selection, attempted *roaring64.Bitmap
	loop                 *pullLoop
}

func (r *replayConsumer) name() string { return streams.ReplayConsumerName(r.job.Endpoint, r.job.ID) }

func (r *replayConsumer) open(ctx context.Context) (stream, name string, err error) {
	id := r.job.Endpoint
	if job, err := r.storage.replays.Get(ctx, r.job.ID); err != nil || job.State != replay.Running {
		return "", "", errors.Join(err, store.ErrNotFound)
	}
	if r.endpoint, err = r.storage.registry.Get(ctx, id); err != nil {
		return "", "", err
	}
	if r.selection, err = r.job.Selection(); err != nil {
		return "", "", err
	}
	// A consumer that was lost, or has forgotten its last acks, hands out events again that have been attempted.
	r.attempted = roaring64.New()
	for record, err := range r.storage.attempts.Scan(ctx, id, r.job.Attempts) {
		if err != nil {
			return "", "", fmt.Errorf("read the replay's attempts: %w", err)
		}
		if record.Replay == r.job.ID {
			r.attempted.Add(record.Sequence)
		}
	}
	if err := r.storage.adoptRetries(ctx, id); err != nil {
		return "", "", err
	}
	if err := r.ensureConsumer(ctx); err != nil {
		return "", "", fmt.Errorf("open the replay's consumer: %w", err)
	}
	return streams.Log, r.name(), nil
}

// ensureConsumer creates the consumer, or fits its window to the endpoint's order.
func (r *replayConsumer) ensureConsumer(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	config := streams.ReplayConsumer(r.job.Endpoint, r.job.ID, r.endpoint.ReplayFilters(r.job.SubscriptionOf(r.endpoint)), r.job.From, false)
	config.MaxAckPending = r.targets.order.Window(config.MaxAckPending)
	info, err := consumerInfo(ctx, r.storage.js, streams.Log, r.name())
	switch {
	case errors.Is(err, jetstream.ErrConsumerNotFound):
		_, err = r.storage.js.CreateConsumer(ctx, streams.Log, config)
	case err == nil && info.Config.MaxAckPending != config.MaxAckPending:
		info.Config.MaxAckPending = config.MaxAckPending
		_, err = r.storage.js.UpdateConsumer(ctx, streams.Log, info.Config)
	}
	return err
}

func (r *replayConsumer) admit(_ context.Context, t *task) bool {
	sequence := t.msg.Sequence
	if sequence > r.job.To {
		t.forgetEvent()
		r.loop.beyondEnd = append(r.loop.beyondEnd, t)
		return false
	}
	tenant, eventType := streams.SplitEventSubject(t.msg.Subject)
	selected := r.selection == nil || r.selection.Contains(sequence)
	if !selected || r.attempted.Contains(sequence) || !r.job.Wants(r.endpoint, sequence, tenant, eventType) {
		t.discard()
		return false
	}
	t.replay = r.job.ID
	return true
}

// watch returns the job's state once it has ended, or replay.Running if ctx ends first.
func (r *replayConsumer) watch(ctx context.Context) replay.State {
	for backoff.Sleep(ctx, replayInterval) {
		job, err := r.storage.replayJob(ctx, r.job.ID)
		switch {
		case err != nil:
		case job == nil:
			return replay.Done
		case job.State != replay.Running:
			return job.State
		case r.finished(ctx) && r.storage.replays.End(ctx, r.job.ID, replay.Done) == nil:
			return replay.Done
		}
	}
	return replay.Running
}

// finished reports whether each of the job's events has had its first attempt.
// With an order, they must also have had their last.
func (r *replayConsumer) finished(ctx context.Context) bool {
	return r.consumed(ctx) && (r.sequencer == nil || r.sequencer.size(attempt.Series(r.job.ID)) == 0)
}

// consumed reports whether nothing up to the job's end is left on its consumer.
func (r *replayConsumer) consumed(ctx context.Context) bool {
	info, err := consumerInfo(ctx, r.storage.js, streams.Log, r.name())
	if err != nil {
		return false
	}
	if info.AckFloor.Stream >= r.job.To {
		return true
	}
	// The last event may have expired, or the filters may not match it.
	for _, filter := range endpoint.FiltersOf(info) {
		next, err := r.storage.events.Next(ctx, filter, max(info.AckFloor.Stream+1, r.job.From))
		if !errors.Is(err, store.ErrNotFound) && (err != nil || next.Sequence <= r.job.To) {
			return false
		}
	}
	return true
}

// replayJob returns a job as it was at most endpoint.Lease ago, or nil if it has been forgotten.
func (s *storage) replayJob(ctx context.Context, id string) (*replay.Job, error) {
	jobs, err := s.replays.Since(ctx, time.Now().Add(-endpoint.Lease))
	if err != nil {
		return nil, fmt.Errorf("read the replays: %w", err)
	}
	return jobs.Records[id], nil
}

func (s *storage) deleteReplayConsumer(ctx context.Context, job *replay.Job) error {
	return errors.Join(s.events.DeleteConsumer(ctx, streams.ReplayConsumerName(job.Endpoint, job.ID)), s.bookings.Forget(ctx, job.Endpoint+"."+job.ID))
}

// needReplayLoop starts the job's pull loop, unless it is running already.
func (s *sender) needReplayLoop(job *replay.Job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.open || s.retriesOnly || s.replayLoops[job.ID] {
		return
	}
	s.replayLoops[job.ID] = true
	s.loops.Go(func() {
		s.pullReplay(job)
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.replayLoops, job.ID)
	})
}

// pullReplay works on the job until it has ended or the sender stops.
func (s *sender) pullReplay(job *replay.Job) {
	r := &replayConsumer{storage: s.shared.storage, targets: s.targets, job: job, sequencer: s.sequencer}
	limiter := newRateLimiter(s.shared.bookings, s.id+"."+job.ID)
	loop := s.newPullLoop(r, func(ctx context.Context, t *task) bool {
		if job.Rate > 0 && backoff.Until(ctx, s.shared.faults.recording, func() error { return limiter.await(ctx, job.Rate) }) != nil {
			return false
		}
		return s.executor.start(ctx, t)
	})
	r.loop = loop
	if s.sequencer != nil {
		loop.inOrder = &inOrderPull{series: attempt.Series(job.ID)}
	}
	pulling, stop := context.WithCancel(s.ctx)
	var running sync.WaitGroup
	running.Go(func() { loop.run(pulling) })
	state := r.watch(s.ctx)
	stop()
	running.Wait()
	if state != replay.Running {
		_ = s.shared.deleteReplayConsumer(context.WithoutCancel(s.ctx), job) // a consumer that is left expires, and its keys go with the endpoint
	}
}

// findReplays gives each running job to its endpoint's sender, until ctx ends.
func (e *Engine) findReplays(ctx context.Context) {
	for {
		maxAge := replayInterval / 2
		select {
		case <-time.After(maxAge):
		case <-e.shared.replays.Started():
			maxAge = 0
		case <-ctx.Done():
			return
		}
		e.mu.Lock()
		idle := len(e.senders) == 0
		e.mu.Unlock()
		if idle {
			continue
		}
		jobs, err := e.shared.replays.Since(ctx, time.Now().Add(-maxAge))
		if ctx.Err() == nil {
			e.shared.faults.replays.Report(err)
		}
		if err != nil {
			continue
		}
		e.mu.Lock()
		for _, job := range jobs.Records {
			if s := e.senders[job.Endpoint]; s != nil && job.State == replay.Running {
				s.needReplayLoop(job)
			}
		}
		e.mu.Unlock()
	}
}
