package delivery

import (
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/retry"
	"github.com/ledgerhook/ledgerhook/internal/store"
)

// resumeHead gives the task its retry, if its event is the one that was left waiting.
func (s *sender) resumeHead(ctx context.Context, t *task, entry *eventlog.Entry, target *resolved) error {
	return retry.Until(ctx, s.loading, func() error {
		h, err := s.heads.Get(ctx, s.id, t.replay, entry.Sequence)
		if errors.Is(err, store.ErrNotFound) {
			return nil
		}
		if err == nil && h.Retry.PointsAt(entry) {
			if t.retry = h.Retry; h.Saved.Before(target.endpoint.Hurried) || h.Saved.Before(target.endpoint.Health.Since) {
				t.retry.Due = time.Time{}
			}
		}
		return err
	})
}

// dropHeads removes the keys of events that have left the consumer. One that stays behind does no harm.
func (s *sender) dropHeads(ctx context.Context, batch []*task) {
	for _, t := range batch {
		if !t.queued && t.retry != nil && !t.record.Holding {
			_ = s.heads.Drop(ctx, s.id, t.retry)
		}
	}
}

// awaitEarlierRequests is for a consumer that was made anew to put its events in order.
// It knows nothing of the requests that another replica has yet to finish and record.
func (s *sender) awaitEarlierRequests(ctx context.Context) bool {
	known, err := s.current(ctx)
	return err != nil || retry.Sleep(ctx, time.Until(known.endpoint.Reordered.Add(known.Timeout+2*maxLinger)))
}

// ordered is as the sender last saw its endpoint.
func (s *sender) ordered() bool {
	known := s.resolved.Load()
	return known != nil && known.endpoint.Subscription().Ordered
}

// finish tells the consumer of a settled task.
func (t *task) finish() error {
	if t.record.Holding {
		t.hold(t.next.Due)
		return nil
	}
	return t.ack()
}

// hold naks an ordered endpoint's event. It comes back every few seconds until it
// is due, to see whether an operator has asked for it sooner.
func (t *task) hold(due time.Time) { t.nak(min(time.Until(due), keepAlive)) }
