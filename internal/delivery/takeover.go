package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// This file is how the new owner of an ordered endpoint learns of every unfinished event before it sends a later one.
// An unfinished event is in one of two places: unacked on a consumer, or in the retry stream.

const (
	// takeoverPoll is how often the consumer is asked whether anyone else still has messages of it.
	takeoverPoll = 100 * time.Millisecond
	// lostAckSpan is more than the time between the recording of an attempt and the storing of its ack.
	lostAckSpan = 5 * time.Second
)

// inOrderPull is the state of a pullLoop whose messages must reach the sequencer without a gap.
type inOrderPull struct {
	// live is set for the live consumer, and series is that of the consumer's first attempts.
	live   bool
	series attempt.Series
	// early has the tasks that arrived before tookOver was set.
	early    []*task
	tookOver bool
	// ordinal is the consumer's count of the last message that it has handed out.
	ordinal uint64
}

// check returns an error if a message shows that an earlier one may be missing. isNew says that no task has it yet.
func (p *inOrderPull) check(msg store.Pulled, isNew bool) error {
	if !p.tookOver {
		return nil
	}
	p.ordinal++
	if msg.Ordinal != p.ordinal || (msg.Again && isNew) {
		return errors.New("a message went to another replica, or was lost on its way")
	}
	return nil
}

// takeOver pulls, and sends nothing that has a key, until every unacked message of the consumer is a task here. Until then an
// earlier event may be in flight on another replica, or may be waiting out the AckWait of one that has crashed.
func (l *pullLoop) takeOver(ctx context.Context, puller *store.Puller, stream, name string) error {
	p := l.inOrder
	for {
		info, err := consumerInfo(ctx, l.storage.js, stream, name)
		if err != nil {
			return err
		}
		if info.NumAckPending <= l.tasks.size() {
			p.ordinal = info.Delivered.Consumer
			if p.live {
				l.sequencer.pulledUpTo(horizonOf(info))
			}
			break
		}
		if err := puller.PullWithin(ctx, store.MaxBatch, takeoverPoll, func(msg store.Pulled) { l.receive(ctx, msg) }); err != nil {
			return err
		}
	}
	// Whoever had a message has stored its retry before acking it, so the retry stream is complete only now.
	var stored []storedRetry
	var err error
	switch {
	case p.live:
		stored, err = l.sequencer.readAllRetries(ctx)
	case p.series != attempt.ManualSeries && p.ordinal > 0:
		stored, err = l.sequencer.readRetries(ctx, func(r *attempt.Retry) bool { return r.Delivery().Series == p.series && r.Queue != attempt.BlockedQueue })
	}
	if err != nil {
		return err
	}
	slices.SortFunc(p.early, func(a, b *task) int { return cmp.Compare(a.event().Sequence, b.event().Sequence) })
	l.sequencer.begin(stored, p.early)
	p.early, p.tookOver = nil, true
	if p.live {
		close(l.sequencer.loaded)
	}
	return nil
}

// horizonOf returns the sequence up to which a consumer has handed out everything, counting what it has passed over.
func horizonOf(info *jetstream.ConsumerInfo) uint64 {
	return max(info.Delivered.Stream, info.Config.OptStartSeq-1)
}

func consumerInfo(ctx context.Context, js jetstream.JetStream, stream, name string) (*jetstream.ConsumerInfo, error) {
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	found, err := js.Consumer(ctx, stream, name)
	if err != nil {
		return nil, fmt.Errorf("read the consumer %s: %w", name, err)
	}
	return found.CachedInfo(), nil
}

// A storedRetry is a message of the retry stream, with its event's keys.
type storedRetry struct {
	retry *attempt.Retry
	keys  []ordering.Key
}

// readRetries returns the chosen retries of the endpoint, in the order of their events.
func (s *sequencer) readRetries(ctx context.Context, choose func(*attempt.Retry) bool) (stored []storedRetry, err error) {
	for r, err := range s.storage.retries.All(ctx, s.id) {
		if err != nil {
			return nil, fmt.Errorf("read the waiting retries: %w", err)
		}
		if !choose(r) {
			continue
		}
		entry, err := s.storage.loadEvent(ctx, r.Event())
		if err != nil {
			return nil, err
		}
		stored = append(stored, storedRetry{retry: r, keys: s.keysOf(entry)})
	}
	slices.SortFunc(stored, func(a, b storedRetry) int {
		return cmp.Or(cmp.Compare(a.retry.Sequence, b.retry.Sequence), cmp.Compare(b.retry.Number, a.retry.Number), cmp.Compare(b.retry.Place, a.retry.Place))
	})
	return stored, nil
}

// keysOf takes a nil entry for an event that has left the log, which has no keys.
func (s *sequencer) keysOf(entry *eventlog.Entry) []ordering.Key {
	if entry == nil {
		return nil
	}
	return s.order.Keys(&entry.Event)
}

// readAllRetries is readRetries for every series but the manual one. It deletes the retries whose ack was lost
// in a crash. One of those could fall due after the events behind it have been sent, and arrive out of order.
func (s *sequencer) readAllRetries(ctx context.Context) ([]storedRetry, error) {
	stored, err := s.readRetries(ctx, func(r *attempt.Retry) bool { return r.Cause != attempt.Manual })
	if err != nil || len(stored) == 0 {
		return nil, err
	}
	made := map[attempt.Delivery]int{}
	for record, err := range s.storage.attempts.Tail(ctx, s.id, lostAckSpan) {
		if err != nil {
			return nil, fmt.Errorf("read the latest attempts: %w", err)
		}
		made[record.Delivery()] = max(made[record.Delivery()], record.Number)
	}
	// Of several retries of one delivery, the first in this order is the newest.
	seen, current := map[attempt.Delivery]bool{}, stored[:0]
	for _, next := range stored {
		delivery := next.retry.Delivery()
		if !seen[delivery] && next.retry.Number > made[delivery] {
			current = append(current, next)
		} else if err := s.storage.retries.Remove(ctx, next.retry); err != nil {
			return nil, fmt.Errorf("delete a retry that has been made: %w", err)
		}
		seen[delivery] = true
	}
	return current, nil
}
