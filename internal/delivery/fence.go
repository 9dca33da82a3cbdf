package delivery

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/lease"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// maxFenceReads bounds the reads of one call of fence.removeLateBlocked.
const maxFenceReads = 256

// A fence keeps out the retries that an earlier owner of an ordered endpoint was storing when it was cut off, and that
// reach NATS only after the takeover. Such a late retry would repeat its event behind the later ones of its key.
//
// Dropping it loses nothing. An owner acks a message only after its retry is stored, and only while it has the lease.
// So the message that the late retry was to replace is still unacked, and comes to the new owner.
type fence struct {
	retries *attempt.Retries
	lease   *lease.Lease
	id      string
	// end is the Place of the last retry that was stored before the takeover.
	end uint64

	// hasBlocked is set whenever the endpoint is seen to have retries in attempt.BlockedQueue.
	// Those up to the Place checked are known not to be late.
	hasBlocked atomic.Bool
	checked    uint64
}

// newFence is called once the lease has been taken, and before any retry is read.
func newFence(ctx context.Context, retries *attempt.Retries, owned *lease.Lease, id string) (*fence, error) {
	end, err := retries.End(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the end of the retries: %w", err)
	}
	return &fence{retries: retries, lease: owned, id: id, end: end, checked: end}, nil
}

func (f *fence) isLate(r *attempt.Retry) bool {
	return r.Term != 0 && r.Term < f.lease.Term() && r.Place > f.end
}

// removeLateBlocked deletes the late retries in attempt.BlockedQueue, where no consumer comes across them.
func (f *fence) removeLateBlocked(ctx context.Context) error {
	if !f.hasBlocked.Swap(false) {
		return nil
	}
	for range maxFenceReads {
		r, err := f.retries.NextBlocked(ctx, f.id, f.checked)
		if errors.Is(err, store.ErrNotFound) {
			return nil
		}
		if err == nil && f.isLate(r) {
			err = f.retries.Remove(ctx, r)
		}
		if err != nil {
			return fmt.Errorf("look for late retries: %w", err)
		}
		f.checked = r.Place
	}
	f.hasBlocked.Store(true)
	return nil
}
