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
	// A pull asks for bytesEach for each of its messages, so a batch of larger ones has fewer.
	bytesEach = store.MaxBatchBytes / store.MaxBatch
)

// A pullLoop turns one consumer's messages into tasks, and passes them to its dispatcher.
type pullLoop struct {
	storage    *storage
	batching   *batching
	log        *slog.Logger
	consumer   consumer
	screen     *screen
	dispatcher *dispatcher
	tasks      *taskSet
	shares     *shares
	// maxStopped is how many tasks may wait for the circuit breaker. isGlobal is set for the global webhook.
	maxStopped int
	isGlobal   bool
	// overflow is nil unless this is the live consumer of an endpoint without an order.
	overflow *overflow
	// mayPostpone is set if the tasks are retries that may be handed back to make room. postponed is when some last were.
	mayPostpone bool
	postponed   time.Time
	// hasFailed is set when pulling has stopped, and wasRefused if NATS has refused a pull, until a pull has succeeded.
	hasFailed, wasRefused bool

	// sequencer is nil if the endpoint has no order. Otherwise tasks go through it.
	sequencer *sequencer
	// inOrder is set if the sequencer must be given every message of the consumer, in the stream's order: see takeover.go.
	inOrder *inOrderPull
	// beyondEnd has a replay's tasks past its range. A consumer has no end, so these are kept until they fill its window.
	beyondEnd []*task
}

// run works until ctx ends and every task that it has taken is recorded or handed back.
func (l *pullLoop) run(ctx context.Context) {
	var dispatching sync.WaitGroup
	dispatching.Go(func() { l.dispatcher.run(ctx) })
	for pauses := (backoff.Exponential{}); ctx.Err() == nil; pauses.Wait(ctx) {
		began := time.Now()
		err := l.pull(ctx)
		l.hasFailed = true
		if errors.Is(err, store.ErrRefused) {
			l.wasRefused = true
			l.storage.faults.pulling.Report(err)
		} else if ctx.Err() == nil {
			l.log.Debug("pulling stopped", "error", err)
		}
		if time.Since(began) > 2*store.RequestTimeout {
			pauses = backoff.Exponential{}
		}
	}
	dispatching.Wait()
	// The pull is closed by now, so these messages go to another replica and do not come back here.
	for _, t := range l.beyondEnd {
		t.nak(0)
	}
	if l.inOrder != nil {
		for _, t := range l.inOrder.early {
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
		bytes := min(size*bytesEach, int(max(l.shares.bodies.room(), bytesEach)))
		if err := l.pullBatch(ctx, puller, store.Limit{Messages: size, Bytes: bytes}); err != nil {
			return err
		}
		// Each pull makes NATS write the consumer's state, as each batch of acks does, so the two are equally rare.
		size = nextBatch(size, time.Since(began), max(batchSpan, l.batching.linger()))
		// A pull that a full window cannot satisfy would keep the overflow from making room.
		size = min(size, max(l.mostStopped()/2, minBatch))
	}
}

func (l *pullLoop) pullBatch(ctx context.Context, puller *store.Puller, limit store.Limit) error {
	receive := func(msg store.Pulled) { l.receive(ctx, msg) }
	if !l.hasFailed {
		_, err := puller.Pull(ctx, limit, receive)
		return err
	}
	// NATS ignores some long pulls in silence, and says why only if the pull is a short one.
	if _, err := puller.PullWithin(ctx, limit, batchSpan, receive); err != nil {
		return err
	}
	if l.wasRefused {
		l.storage.faults.pulling.Report(nil)
	}
	l.hasFailed, l.wasRefused = false, false
	return nil
}

// waitForRoom returns when the loop may pull: few enough tasks are queued, and the endpoint is within its share of memory.
func (l *pullLoop) waitForRoom(ctx context.Context, mostQueued int) error {
	for {
		// No one signals the room that other endpoints make, or that an overflow has become worthwhile.
		var poll <-chan time.Time
		switch load := l.dispatcher.size(); {
		case load.queued > mostQueued || load.queuedBytes > mostQueued*bytesEach:
		case load.stopped > mostQueued && !l.mayLookAhead(ctx, load.stopped):
			poll = time.After(lookAheadPoll)
		case l.shares.tracking.room() < 0 && l.tasks.size() >= max(minBatch, len(l.beyondEnd)+1): // one of them will end and make room
			poll = time.After(poolPoll)
		case l.inOrder != nil && l.inOrder.series != attempt.ManualSeries:
			return l.sequencer.waitForRoom(ctx, l.inOrder.live)
		default:
			return nil
		}
		select {
		case <-l.dispatcher.taken:
		case <-poll:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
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
	if l.overflow != nil {
		l.overflow.pulled = max(l.overflow.pulled, msg.Sequence)
	}
	switch {
	case !l.consumer.admit(ctx, t):
	case !l.screen.admit(ctx, t):
	case !l.prepare(ctx, t, msg.Size):
		l.dispatcher.add(t)
	case l.inOrder != nil && !l.inOrder.tookOver:
		l.inOrder.early = append(l.inOrder.early, t)
	default:
		l.sequencer.add(t)
	}
}

// prepare finds the keys of a task whose message has the given size, and reports whether it must go through the sequencer.
// The task keeps its event if the endpoint has the memory. Otherwise the event is read from the log again when its turn comes.
func (l *pullLoop) prepare(ctx context.Context, t *task, size int) (isSequenced bool) {
	isSequenced = l.sequencer != nil && l.sequencer.findKeys(ctx, t)
	if t.queued {
		return isSequenced
	}
	t.size = size
	bodies := &l.shares.bodies
	if !bodies.take(int64(size)) {
		if t.dropBody(l.storage.entries) {
			return isSequenced
		}
		bodies.add(int64(size)) // the executor needs the body to set the message aside
	}
	t.memory = claim{share: bodies, amount: int64(size)}
	return isSequenced
}

// nextBatch returns the size of the batch after one that has been worked off, so that a batch lasts from one span to four.
func nextBatch(size int, took, span time.Duration) int {
	switch {
	case took > 4*span:
		return max(size/2, minBatch)
	case took < span:
		return min(2*size, store.MaxBatch)
	default:
		return size
	}
}
