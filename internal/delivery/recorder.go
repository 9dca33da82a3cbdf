package delivery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/lease"
)

const (
	// maxUnrecorded bounds a batch and the queue behind it, and with them the
	// requests that a crash can cause to be repeated.
	maxUnrecorded = 256
	// Attempts wait to share a write, for minLinger times the number of endpoints that are waiting so.
	// So up to 100 busy endpoints make no more writes than one.
	minLinger = 10 * time.Millisecond
	maxLinger = time.Second
	// stopTimeout is how long a stopping engine keeps trying to record one batch.
	stopTimeout = 10 * time.Second
)

// batching counts an engine's recorders that are waiting for more attempts.
type batching struct{ waiting atomic.Int64 }

// linger is how long a batch waits for more attempts at the moment.
func (b *batching) linger() time.Duration {
	return min(time.Duration(b.waiting.Load())*minLinger, maxLinger)
}

// A recorder makes the results of one endpoint's attempts durable, in batches, and then acks their tasks.
type recorder struct {
	storage  *storage
	batching *batching
	id       string
	log      *slog.Logger

	// openQueue returns the queue for a retry that is meant for the given one. recorded is told of each attempt once it is on record.
	openQueue func(queue time.Duration) time.Duration
	recorded  func(record *attempt.Record, disables bool)
	// lease and hurry are set if the endpoint has an order. hurry reports whether
	// to write at once, because later events may be waiting for these to be recorded.
	lease *lease.Lease
	hurry func() bool

	queue chan *task
	// flush is signalled when a batch should not wait any longer.
	flush chan struct{}
	// lastRecord is the sequence of the attempt log at which the recorder last wrote.
	lastRecord atomic.Uint64
}

func newRecorder(storage *storage, batching *batching, id string, log *slog.Logger) *recorder {
	return &recorder{storage: storage, batching: batching, id: id, log: log, queue: make(chan *task, maxUnrecorded), flush: make(chan struct{}, 1)}
}

// add takes a task with its record, its next retry, or both. It blocks while the queue is full.
func (r *recorder) add(t *task) {
	r.queue <- t
	if r.isDue() {
		signal(r.flush)
	}
}

func (r *recorder) isDue() bool {
	return len(r.queue) >= maxUnrecorded/2 || (r.hurry != nil && r.hurry())
}

func (r *recorder) close() { close(r.queue) }

// run records until the recorder is closed. It gives up only if the lease is lost, or a while after engine has ended.
func (r *recorder) run(engine context.Context) {
	var gaveUp error
	for first := range r.queue {
		r.linger()
		batch := []*task{first}
		for range min(len(r.queue), maxUnrecorded-1) {
			batch = append(batch, <-r.queue)
		}
		if gaveUp == nil {
			batch, gaveUp = r.store(engine, batch)
			if gaveUp != nil {
				r.log.Warn("stopping before every attempt was recorded; those will be made again", "error", gaveUp)
			}
		}
		for _, t := range batch {
			t.abandon()
		}
	}
}

func (r *recorder) linger() {
	r.batching.waiting.Add(1)
	defer r.batching.waiting.Add(-1)
	for end := time.After(r.batching.linger()); !r.isDue(); {
		select {
		case <-r.flush:
		case <-end:
			return
		}
	}
}

// store writes the retries, then the records, and then acks the tasks. So an acked
// attempt is on record, and a recorded failure has its retry.
//
// It repeats a write that fails, and never the request. If it gives up, it returns the tasks that are still open.
func (r *recorder) store(engine context.Context, batch []*task) ([]*task, error) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(engine))
	defer cancel()
	defer context.AfterFunc(engine, func() {
		if backoff.Sleep(ctx, stopTimeout) {
			cancel()
		}
	})()

	ackAll := func() error {
		if err := r.deleteParked(ctx, batch); err != nil {
			return err
		}
		for ; len(batch) > 0; batch = batch[1:] {
			if err := batch[0].ack(); err != nil {
				return fmt.Errorf("ack: %w", err)
			}
		}
		return nil
	}
	for _, step := range []func() error{func() error { return r.storeRetries(ctx, batch) }, func() error { return r.storeRecords(ctx, batch) }, ackAll} {
		fenced := func() error {
			if r.lease == nil {
				return step()
			}
			// After a takeover, a retry from here could be sent behind the events that the new owner has sent since.
			err := r.lease.Check()
			if errors.Is(err, lease.ErrLost) {
				cancel()
			}
			if err != nil {
				return err
			}
			return step()
		}
		// The first try does not go through the Fault, whose lock all endpoints share.
		if fenced() == nil {
			continue
		}
		if err := backoff.Until(ctx, r.storage.faults.recording, fenced); err != nil {
			return batch, err
		}
	}
	return nil, nil
}

// deleteParked is the ack for the retries that no consumer has handed out.
func (r *recorder) deleteParked(ctx context.Context, batch []*task) error {
	var deleting errgroup.Group
	deleting.SetLimit(parallelReads)
	for _, t := range batch {
		if t.parked {
			deleting.Go(func() error { return r.storage.retries.Remove(ctx, t.retry) })
		}
	}
	return deleting.Wait()
}

func (r *recorder) storeRetries(ctx context.Context, batch []*task) error {
	var retries []*attempt.Retry
	var term uint64
	if r.lease != nil {
		// Add sends a message again until its context ends, which must not go on after the lease has.
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, r.lease.Deadline())
		defer cancel()
		term = r.lease.Term()
	}
	for _, t := range batch {
		if t.next != nil {
			t.next.Term, t.next.Queue = term, r.openQueue(t.next.Queue)
			retries = append(retries, t.next)
		}
	}
	if len(retries) == 0 {
		return nil
	}
	return r.storage.retries.Add(ctx, r.id, retries)
}

func (r *recorder) storeRecords(ctx context.Context, batch []*task) error {
	records := make([]*attempt.Record, 0, len(batch))
	var skips []*attempt.Record
	for _, t := range batch {
		switch {
		case t.record == nil:
		case t.record.IsSkip():
			skips = append(skips, t.record)
		default:
			records = append(records, t.record)
		}
	}
	// The API has usually stored a skip's record already. NATS knows a repeat only if it is a message of its own.
	for _, skip := range skips {
		if _, err := r.storage.attempts.Append(ctx, []*attempt.Record{skip}); err != nil {
			return err
		}
	}
	if len(records) == 0 {
		return nil
	}
	sequence, err := r.storage.attempts.Append(ctx, records)
	if err != nil {
		return err
	}
	r.lastRecord.Store(sequence)
	for _, t := range batch {
		if t.record != nil && t.record.Number > 0 {
			r.recorded(t.record, t.disables)
		}
	}
	return nil
}
