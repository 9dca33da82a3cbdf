package delivery

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/retry"
)

const (
	// maxUnsettled bounds a batch and the queue behind it, and with them the
	// requests that a crash can cause to be repeated.
	maxUnsettled = 256
	// Attempts gather to share a write: for linger, times the endpoints that have some.
	// So up to 100 busy endpoints make no more writes than one.
	linger    = 10 * time.Millisecond
	maxLinger = time.Second
	// stopPatience is how long a stopping sender tries to settle one batch.
	stopPatience = 10 * time.Second
)

// A recorder makes the results of an endpoint's attempts durable, in batches.
type recorder struct {
	sender *sender
	queue  chan *task
	// enough says that a batch need not gather any longer.
	enough chan struct{}
	// recorded is the sequence of the attempt log at which it last wrote.
	recorded atomic.Uint64
}

func newRecorder(s *sender) *recorder {
	return &recorder{sender: s, queue: make(chan *task, maxUnsettled), enough: make(chan struct{}, 1)}
}

func (s *recorder) add(t *task) {
	if s.queue <- t; len(s.queue) >= maxUnsettled/2 {
		signal(s.enough)
	}
}

func (s *recorder) close() { close(s.queue) }

func (s *recorder) gather() {
	// An ordered endpoint has nothing more to come until its one attempt is settled.
	if s.sender.ordered() {
		return
	}
	s.sender.gathering.Add(1)
	defer s.sender.gathering.Add(-1)
	for end := time.After(s.sender.lingering()); len(s.queue) < maxUnsettled/2; {
		select {
		case <-s.enough:
		case <-end:
			return
		}
	}
}

// lingering is how long a batch gathers at present.
func (e *Engine) lingering() time.Duration {
	return min(time.Duration(e.gathering.Load())*linger, maxLinger)
}

func (s *recorder) run() {
	var gaveUp error
	for first := range s.queue {
		s.gather()
		batch := []*task{first}
		for range min(len(s.queue), maxUnsettled-1) {
			batch = append(batch, <-s.queue)
		}
		if gaveUp == nil {
			if batch, gaveUp = s.settle(batch); gaveUp != nil {
				s.sender.log.Warn("stopping before every attempt was settled; those will be made again", "error", gaveUp)
			}
		}
		for _, t := range batch {
			t.abandon()
		}
	}
}

// settle queues the retries, then records the attempts, then acknowledges them.
// So an acknowledged attempt is on record, and a recorded one has its retry.
//
// It repeats a write that fails, and never the request. Only stopping makes it
// give up, and it then returns the tasks that are still open.
func (s *recorder) settle(batch []*task) ([]*task, error) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(s.sender.ctx))
	defer cancel()
	defer context.AfterFunc(s.sender.ctx, func() {
		if retry.Sleep(ctx, stopPatience) {
			cancel()
		}
	})()

	whole := batch
	for _, step := range []func() error{
		func() error { return s.queueRetries(ctx, batch) },
		func() error { return s.record(ctx, batch) },
		func() error {
			for ; len(batch) > 0; batch = batch[1:] {
				if err := batch[0].finish(); err != nil {
					return fmt.Errorf("acknowledge: %w", err)
				}
			}
			return nil
		},
	} {
		if step() != nil {
			if err := retry.Until(ctx, s.sender.recording, step); err != nil {
				return batch, err
			}
		}
	}
	s.sender.dropHeads(ctx, whole)
	return nil, nil
}

func (s *recorder) queueRetries(ctx context.Context, batch []*task) error {
	var retries []*attempt.Retry
	for _, t := range batch {
		if t.record.Holding {
			if err := s.sender.heads.Save(ctx, s.sender.id, t.next); err != nil {
				return err
			}
		} else if t.next != nil {
			retries = append(retries, t.next)
			s.sender.needRetryLane(t.next.Queue)
		}
	}
	if len(retries) == 0 {
		return nil
	}
	return s.sender.retries.Add(ctx, s.sender.id, retries)
}

func (s *recorder) record(ctx context.Context, batch []*task) error {
	records := make([]*attempt.Record, len(batch))
	for i, t := range batch {
		records[i] = t.record
	}
	sequence, err := s.sender.attempts.Append(ctx, records)
	if err == nil {
		s.recorded.Store(sequence)
		s.sender.healthMonitor.note(records)
	}
	return err
}
