package attempt

import (
	"context"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A keyedRetry is how the first release stored the retry of an event that blocked an ordered endpoint: under
// the key ENDPOINT.live.head.SEQUENCE or ENDPOINT.REPLAY.head.SEQUENCE, and not in the retry stream.
type keyedRetry struct {
	Retry *Retry    `json:"retry"`
	Saved time.Time `json:"saved"`
}

// Adopt moves an endpoint's retries from the keys of the first release into the retry stream. Those
// that were saved before dueIfBefore become due at once. It can be interrupted, and can run in several processes at a time.
func (q *Retries) Adopt(ctx context.Context, endpoint string, dueIfBefore time.Time) error {
	keys := store.NewBucket[keyedRetry](q.js, streams.Positions)
	for old, err := range keys.Below(ctx, endpoint+".*.head") {
		if err != nil {
			return fmt.Errorf("read an ordered endpoint's stored retry: %w", err)
		}
		r := old.Retry
		ended, err := q.endedSince(ctx, endpoint, r, old.Saved)
		if err != nil {
			return err
		}
		// The queue must not depend on the current time, so that every process stores the same message.
		r.Queue = QueueFor(r.Due.Sub(old.Saved))
		if old.Saved.Before(dueIfBefore) {
			r.Due = old.Saved
		}
		if !ended {
			if err := q.Add(ctx, endpoint, []*Retry{r}); err != nil {
				return err
			}
		}
		series := r.Replay
		if series == "" {
			series = "live"
		}
		if err := keys.Forget(ctx, fmt.Sprint(endpoint, ".", series, ".head.", r.Sequence)); err != nil {
			return err
		}
	}
	return nil
}

// endedSince reports whether the attempt log has a later record of the delivery, which shows that the retry under
// the key is obsolete.
func (q *Retries) endedSince(ctx context.Context, endpoint string, r *Retry, saved time.Time) (bool, error) {
	const clockSkew = time.Minute
	log := NewLog(q.js)
	from, err := log.stream.FirstAfter(ctx, saved.Add(-clockSkew))
	if err != nil {
		return false, err
	}
	for record, err := range log.Scan(ctx, endpoint, from) {
		if err != nil {
			return false, err
		}
		if record.Delivery() == r.Delivery() && !record.Holding {
			return true, nil
		}
	}
	return false, nil
}
