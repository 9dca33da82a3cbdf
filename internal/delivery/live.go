package delivery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// maxRemembered bounds liveConsumer.attempted. Any events beyond it are sent again.
const maxRemembered = 200_000

// A liveConsumer is an endpoint's consumer on the log. It gives first attempts
// only, so an event that fails does not hold up the consumer.
type liveConsumer struct {
	storage *storage
	targets *targets
	log     *slog.Logger

	// These three are used only by the pull loop's goroutine.
	//
	// attempted has the events that are on record as having left the consumer, although the consumer has forgotten their acks.
	attempted map[store.Ref]bool
	confirmed confirmation
	// window is how many unacked messages the consumer hands out.
	window int

	// recordedAhead is the highest sequence that had a record before the consumer handed it out.
	recordedAhead atomic.Uint64
	pulled        atomic.Uint64
	positionDue   chan struct{}
}

func newLiveConsumer(storage *storage, targets *targets, log *slog.Logger) *liveConsumer {
	return &liveConsumer{storage: storage, targets: targets, log: log, confirmed: confirmation{storage: storage, id: targets.id}, positionDue: make(chan struct{}, 1)}
}

func (l *liveConsumer) open(ctx context.Context) (stream, name string, err error) {
	id := l.targets.id
	l.recordedAhead.Store(math.MaxUint64)
	info, position, err := l.storage.registry.Consumer(ctx, id)
	if err != nil {
		return "", "", err
	}
	attempted, highest := map[store.Ref]bool{}, uint64(0)
	if info.NumPending > 0 || info.NumAckPending > 0 {
		for record, err := range l.storage.attempts.Scan(ctx, id, position.Attempts) {
			if err != nil {
				return "", "", fmt.Errorf("read the attempts since the stored position: %w", err)
			}
			// A skip is recorded wherever the event is, so it does not show that the event has left the consumer.
			if record.Cause == "" && !record.IsSkip() && record.Sequence > info.AckFloor.Stream {
				attempted[record.Event()], highest = true, max(highest, record.Sequence)
			}
			if len(attempted) == maxRemembered {
				break
			}
		}
	}
	if err := l.storage.adoptRetries(ctx, id); err != nil {
		return "", "", err
	}
	l.attempted, l.window = attempted, info.Config.MaxAckPending
	l.recordedAhead.Store(highest)
	return streams.Log, info.Name, nil
}

// adoptRetries comes after a consumer's records have been read. Every event that those show as waiting then has its retry in the retry stream.
func (s *storage) adoptRetries(ctx context.Context, id string) error {
	snapshot, err := s.readRegistry(ctx, endpoint.Lease)
	if err != nil {
		return err
	}
	if snapshot.Records[id] == nil {
		return store.ErrNotFound
	}
	return s.retries.Adopt(ctx, id, snapshot.Records[id].AdoptedDueBefore())
}

// admit lets through what the endpoint is owed and has not been attempted. The consumer's filters may be
// wider than that: they cannot leave a type out, and they cover older subscriptions whose events are still being sent.
func (l *liveConsumer) admit(ctx context.Context, t *task) bool {
	if l.pulled.Add(1)%positionEvery == 0 {
		signal(l.positionDue)
	}
	if l.attempted[t.event()] {
		delete(l.attempted, t.event())
		t.discard()
		return false
	}
	tenant, eventType := streams.SplitEventSubject(t.msg.Subject)
	if known, err := l.targets.current(ctx); err == nil && known.endpoint.Owes(t.msg.Sequence, tenant, eventType) {
		return true
	}
	if !l.confirmed.covers(t.event()) {
		var deleted bool
		err := backoff.Until(ctx, l.storage.faults.loading, func() error {
			err := l.confirmed.read(ctx)
			deleted = errors.Is(err, store.ErrNotFound)
			if deleted {
				return nil
			}
			return err
		})
		if err != nil || deleted {
			t.nak(time.Second) // the sender is stopping, or is about to
			return false
		}
	}
	if l.confirmed.endpoint.Owes(t.msg.Sequence, tenant, eventType) {
		return true
	}
	t.discard()
	return false
}
