package endpoint

import (
	"context"
	"errors"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// realign fixes an endpoint whose history or position is ahead of the log, and then returns store.ErrConflict so
// that the caller reads the endpoint again. It returns nil if there was nothing to fix.
//
// A log that was restored from a backup reuses old sequences for new events. A history or a position that was
// stored after the backup would skip those events.
func (r *Registry) realign(ctx context.Context, e *Endpoint, revision uint64, position Position) error {
	moved := false
	for i := len(e.History) - 1; i >= 0; i-- {
		period := &e.History[i]
		before, err := r.log.Relocate(ctx, period.From-1, period.After)
		if err != nil {
			return err
		}
		if before == period.From-1 {
			break
		}
		period.From, moved = before+1, true
	}
	floor, err := r.log.Relocate(ctx, position.Floor, position.Stored)
	if err != nil || (!moved && floor == position.Floor) {
		return err
	}

	// The steps are ordered so that, after a crash between any two of them, the stored state still shows that
	// realign is needed.
	if err := r.log.DeleteConsumer(ctx, streams.LiveConsumerName(e.ID)); err != nil {
		return err
	}
	stored, at, err := r.positions.Get(ctx, e.ID)
	if err == nil && stored.Floor > floor {
		stored.Floor, stored.Attempts = floor, 0
		_, err = r.positions.Put(ctx, e.ID, stored, at)
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if _, err := r.endpoints.Put(ctx, e.ID, *e, revision); err != nil {
		return err
	}
	return store.ErrConflict
}
