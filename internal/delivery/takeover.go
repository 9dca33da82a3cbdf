package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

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
	// lostAckSpan is more than the time for which a retry can stay in the stream after its attempt has been recorded.
	lostAckSpan = 15 * time.Second
	// parallelReads is how many events are read from the log, or retries deleted, at a time.
	parallelReads = 16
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

// takeOver pulls, and sends nothing, until every unacked message of the consumer is a task here. Until then an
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
				l.sequencer.pulledUpTo(store.Ref{Sequence: horizonOf(info)})
			}
			break
		}
		if _, err := puller.PullWithin(ctx, store.Limit{}, takeoverPoll, func(msg store.Pulled) { l.receive(ctx, msg) }); err != nil {
			return err
		}
	}
	// Whoever had a message has stored its retry before acking it, so the retry stream is complete only now.
	var stored []storedRetry
	var err error
	switch {
	case p.live:
		stored, err = l.sequencer.readRetries(ctx, func(r *attempt.Retry) bool { return r.OrderedWith() != attempt.ManualSeries })
	case p.series != attempt.ManualSeries && p.ordinal > 0:
		stored, err = l.sequencer.readRetries(ctx, func(r *attempt.Retry) bool { return r.Delivery().Series == p.series && r.Queue != attempt.BlockedQueue })
	}
	if err != nil {
		return err
	}
	sortByEvent(p.early)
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
	// expired is set if the event has left the log.
	expired bool
}

// readRetries returns the chosen retries of the endpoint, in the order of their events.
//
// It also reads the latest records, for two reasons. A retry whose ack was lost is deleted, because it could fall due
// after the events behind it have been sent. And a replica that has not noticed the order yet can replace a retry
// with the next one while the stream is being read, so that neither is seen; its record shows that one is waiting.
func (s *sequencer) readRetries(ctx context.Context, choose func(*attempt.Retry) bool) ([]storedRetry, error) {
	began := time.Now()
	newest, spent, err := s.newestRetries(ctx, choose)
	if err != nil {
		return nil, err
	}
	for record, err := range s.storage.attempts.Tail(ctx, s.id, lostAckSpan+time.Since(began)) {
		if err != nil {
			return nil, fmt.Errorf("read the latest attempts: %w", err)
		}
		known := newest[record.Delivery()]
		isToCome := known != nil && known.Number > record.Number && record.State != attempt.Delivered
		if record.Number == 0 || isToCome {
			continue
		}
		if known != nil {
			spent = append(spent, known)
			delete(newest, record.Delivery())
		}
		// This stands for a retry that has no Place. It is due at once, so that forgetVanished soon looks for the real one.
		next := &attempt.Retry{Sequence: record.Sequence, Stored: record.Stored, Number: record.Number + 1, Cause: record.Cause, Replay: record.Replay, Due: time.Now()}
		if record.State == attempt.Waiting && choose(next) {
			newest[record.Delivery()] = next
		}
	}
	for _, r := range spent {
		if r.Place == 0 {
			continue
		}
		if err := s.storage.retries.Remove(ctx, r); err != nil {
			return nil, fmt.Errorf("delete a retry that has been made: %w", err)
		}
	}
	return s.withKeys(ctx, slices.SortedFunc(maps.Values(newest), func(a, b *attempt.Retry) int { return cmp.Compare(a.Sequence, b.Sequence) }))
}

// newestRetries returns the newest of each delivery's chosen retries, and the others, which only a crash can leave.
func (s *sequencer) newestRetries(ctx context.Context, choose func(*attempt.Retry) bool) (newest map[attempt.Delivery]*attempt.Retry, older []*attempt.Retry, err error) {
	newest = map[attempt.Delivery]*attempt.Retry{}
	for r, err := range s.storage.retries.All(ctx, s.id) {
		if err != nil {
			return nil, nil, fmt.Errorf("read the waiting retries: %w", err)
		}
		switch other := newest[r.Delivery()]; {
		case !choose(r) || s.fence.isLate(r):
		case other == nil:
			newest[r.Delivery()] = r
		case cmp.Or(cmp.Compare(r.Number, other.Number), cmp.Compare(r.Place, other.Place)) > 0:
			newest[r.Delivery()], older = r, append(older, other)
		default:
			older = append(older, r)
		}
	}
	return newest, older, nil
}

func (s *sequencer) withKeys(ctx context.Context, retries []*attempt.Retry) ([]storedRetry, error) {
	stored := make([]storedRetry, len(retries))
	var loading errgroup.Group
	loading.SetLimit(parallelReads)
	for i, r := range retries {
		loading.Go(func() error {
			entry, _, err := s.storage.loadEvent(ctx, r.Event())
			stored[i] = storedRetry{retry: r, expired: entry == nil}
			if entry != nil {
				stored[i].keys = s.keysOf(entry)
			}
			return err
		})
	}
	return stored, loading.Wait()
}

// keysOf gives an event whose keys cannot be found, because of a bug, one key that all such events share.
func (s *sequencer) keysOf(entry *eventlog.Entry) (keys []ordering.Key) {
	defer func() {
		if cause := recover(); cause != nil {
			s.log.Error("a bug keeps one event from being put in order; please report it", "sequence", entry.Sequence, "error", cause)
			keys = []ordering.Key{0}
		}
	}()
	return s.order.Keys(&entry.Event)
}
