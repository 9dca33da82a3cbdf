package delivery

import (
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/retry"
	"github.com/ledgerhook/ledgerhook/internal/store"
)

// A source is a consumer that a pullLoop pulls from: the log, a queue of retries, or a replay.
type source interface {
	// open makes sure that the consumer exists.
	open(ctx context.Context) (stream, consumer string, err error)
	// admit reports whether a task is to be attempted now. If not, it has seen to it.
	admit(ctx context.Context, t *task) bool
}

const (
	minBatch = 8
	// batchSpan is about how long a batch should last. A fast endpoint gets large
	// batches by it, and the backlog of a slow one stays in the log.
	batchSpan = 100 * time.Millisecond
	// After a batch of more than batchBytes, the next is smaller.
	batchBytes = 4 << 20
)

// A pullLoop moves tasks from one source to the admission.
type pullLoop struct {
	sender *sender
	source source
	held   *taskSet
	queue  chan *task
	taken  chan struct{}
	// pace, if set, waits for a rate of the pullLoop's own.
	pace func(context.Context) bool
}

func newPullLoop(s *sender, from source) *pullLoop {
	return &pullLoop{
		sender: s,
		source: from,
		held:   newTaskSet(),
		queue:  make(chan *task, store.MaxBatch*3/2),
		taken:  make(chan struct{}, 1),
	}
}

// run works until ctx ends and every task that it took is settled or handed back.
func (l *pullLoop) run(ctx context.Context) {
	dispatched := make(chan struct{})
	go func() {
		defer close(dispatched)
		l.dispatch(ctx)
	}()
	for backoff := (retry.Backoff{}); ctx.Err() == nil; backoff.Wait(ctx) {
		began := time.Now()
		if err := l.pull(ctx); ctx.Err() == nil {
			l.sender.log.Debug("pulling stopped", "error", err)
		}
		if time.Since(began) > 2*store.RequestTimeout {
			backoff = retry.Backoff{}
		}
	}
	close(l.queue)
	<-dispatched
	l.held.wait(context.WithoutCancel(ctx))
}

// pull fills the queue from one life of the consumer.
func (l *pullLoop) pull(ctx context.Context) error {
	stream, consumer, err := l.source.open(ctx)
	if ctx.Err() == nil && !errors.Is(err, store.ErrNotFound) {
		l.sender.opening.Report(err)
	}
	if err != nil {
		return err
	}
	puller, err := store.NewPuller(l.sender.js.Conn(), stream, consumer)
	if err != nil {
		return err
	}
	defer puller.Close()

	for size := minBatch; ; {
		began := time.Now()
		for len(l.queue) > size/2 {
			select {
			case <-l.taken:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		bytes := 0
		err := puller.Pull(ctx, size, func(msg store.Pulled) {
			bytes += len(msg.Data)
			if t := l.held.add(msg); t != nil && l.source.admit(ctx, t) {
				l.queue <- t
			}
		})
		if err != nil {
			return err
		}
		// Each pull makes NATS write the consumer's state, as each batch of acks does.
		size = nextBatch(size, bytes, time.Since(began), max(batchSpan, l.sender.lingering()))
	}
}

// nextBatch is the size that follows a batch, so that one lasts from one span to four.
func nextBatch(size, bytes int, took, span time.Duration) int {
	switch {
	case took > 4*span || bytes > batchBytes:
		return max(size/2, minBatch)
	case took < span && 2*bytes <= batchBytes:
		return min(2*size, store.MaxBatch)
	default:
		return size
	}
}

// dispatch starts each task as the admission allows. Once ctx has ended it hands
// them back, which costs them no attempt.
func (l *pullLoop) dispatch(ctx context.Context) {
	var unsent []*task
	for t := range l.queue {
		signal(l.taken)
		if (l.pace == nil || l.pace(ctx)) && l.sender.admit(ctx) {
			l.sender.workers.start(l.sender, t)
		} else {
			unsent = append(unsent, t)
		}
	}
	// Only now is the pull closed, so that they go to another replica and not back here.
	for _, t := range unsent {
		t.nak(0)
	}
}

// admit takes a slot of the admission, at a time that the rate limit allows.
func (s *sender) admit(ctx context.Context) bool {
	if !s.admission.enter(ctx) {
		return false
	}
	if !s.pace(ctx) {
		s.admission.leave()
		return false
	}
	return true
}
