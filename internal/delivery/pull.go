package delivery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A consumer is where a pullLoop gets its messages: the log, a queue of retries, or a replay.
type consumer interface {
	// open makes sure that the JetStream consumer exists, and returns its stream and its name.
	open(ctx context.Context) (stream, name string, err error)
	// admit reports whether to attempt the task. When it returns false, it has taken over ending the task.
	admit(ctx context.Context, t *task) bool
}

const (
	minBatch = 8
	// batchSpan is about how long the work of one pull should last. So a fast endpoint
	// gets large batches, and the backlog of a slow one stays in the log.
	batchSpan = 100 * time.Millisecond
	// After a batch of more than batchBytes, the next is smaller.
	batchBytes = 4 << 20
)

// A pullLoop turns one consumer's messages into tasks, and passes them to its dispatcher.
type pullLoop struct {
	storage    *storage
	batching   *batching
	log        *slog.Logger
	consumer   consumer
	dispatcher *dispatcher
	tasks      *taskSet

	// sequencer is nil if the endpoint has no order. Otherwise tasks go through it.
	sequencer *sequencer
	// inOrder is set if the sequencer must be given every message of the consumer, in the stream's order: see takeover.go.
	inOrder *inOrderPull
	// beforeHandBack, if set, ends the tasks that the consumer's admit has kept.
	beforeHandBack func()
}

// run works until ctx ends and every task that it has taken is recorded or handed back.
func (l *pullLoop) run(ctx context.Context) {
	var dispatching sync.WaitGroup
	dispatching.Go(func() { l.dispatcher.run(ctx) })
	for pauses := (backoff.Exponential{}); ctx.Err() == nil; pauses.Wait(ctx) {
		began := time.Now()
		if err := l.pull(ctx); ctx.Err() == nil {
			l.log.Debug("pulling stopped", "error", err)
		}
		if time.Since(began) > 2*store.RequestTimeout {
			pauses = backoff.Exponential{}
		}
	}
	dispatching.Wait()
	// The pull is closed by now, so these messages go to another replica and do not come back here.
	if l.beforeHandBack != nil {
		l.beforeHandBack()
	}
	if l.inOrder != nil {
		for _, t := range l.inOrder.early {
			l.sequencer.bodyBytes.Add(-t.sequenced.bodyBytes)
			l.dispatcher.add(t)
		}
	}
	if l.sequencer != nil {
		l.sequencer.withdraw(l.dispatcher)
	}
	l.dispatcher.handBack()
	l.tasks.wait(context.WithoutCancel(ctx))
}

// pull takes messages until ctx ends or something fails.
func (l *pullLoop) pull(ctx context.Context) (err error) {
	stream, name, err := l.consumer.open(ctx)
	if ctx.Err() == nil && !errors.Is(err, store.ErrNotFound) {
		l.storage.faults.opening.Report(err)
	}
	if err != nil {
		return err
	}
	puller, err := store.NewPuller(l.storage.js, stream, name)
	if err != nil {
		return err
	}
	defer puller.Close()
	if l.inOrder == nil {
		return l.pullBatches(ctx, puller)
	}
	err = l.takeOver(ctx, puller, stream, name)
	if err == nil {
		err = l.pullBatches(ctx, puller)
	}
	if ctx.Err() == nil {
		// A message may have been lost on its way, and later ones must not overtake it.
		l.sequencer.restart(fmt.Errorf("pull from %s: %w", name, err))
	}
	return err
}

func (l *pullLoop) pullBatches(ctx context.Context, puller *store.Puller) error {
	for size := minBatch; ; {
		began := time.Now()
		if err := l.waitForRoom(ctx, size/2); err != nil {
			return err
		}
		batch, err := puller.Pull(ctx, store.Limit{Messages: size}, func(msg store.Pulled) { l.receive(ctx, msg) })
		if err != nil {
			return err
		}
		// Each pull makes NATS write the consumer's state, as each batch of acks does, so the two are equally rare.
		size = nextBatch(size, batch.Bytes, time.Since(began), max(batchSpan, l.batching.linger()))
	}
}

func (l *pullLoop) waitForRoom(ctx context.Context, mostQueued int) error {
	for l.dispatcher.size() > mostQueued {
		select {
		case <-l.dispatcher.taken:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if l.inOrder != nil && l.inOrder.series != attempt.ManualSeries {
		return l.sequencer.waitForRoom(ctx, l.inOrder.live)
	}
	return nil
}

func (l *pullLoop) receive(ctx context.Context, msg store.Pulled) {
	t := l.tasks.add(msg)
	if l.inOrder != nil {
		if err := l.inOrder.check(msg, t != nil); err != nil {
			l.sequencer.restart(err)
		}
		if l.inOrder.live && l.inOrder.tookOver && t != nil && l.sequencer.pulledUpTo(t.event()) {
			t.discard()
			return
		}
	}
	if t == nil {
		return
	}
	t.dispatcher = l.dispatcher
	switch {
	case !l.consumer.admit(ctx, t):
	case l.sequencer == nil || !l.sequencer.findKeys(ctx, t):
		l.dispatcher.add(t)
	case l.inOrder != nil && !l.inOrder.tookOver:
		l.inOrder.early = append(l.inOrder.early, t)
	default:
		l.sequencer.add(t)
	}
}

// nextBatch returns the size of the batch after one that has been worked off, so that a batch lasts from one span to four.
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
