package operations

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// Queued says how many deliveries are about to be sent again.
type Queued = client.Queued

// manual returns the Retry for one more attempt of a delivery.
func manual(d *index.Delivery) *attempt.Retry {
	return attempt.OneMore(d.Ref(), d.Tenant, d.Type, d.Attempts, d.Updated())
}

// pendingManualRetries returns, by endpoint, the sequences that have a manual retry waiting. The index still lists
// those deliveries in their old state, and a second request must not add another retry. Call it before reading the
// deliveries: a retry that is made in between then shows in its delivery.
func (s *Service) pendingManualRetries(ctx context.Context, scope Scope, id string) (map[string]*roaring64.Bitmap, error) {
	endpoints, err := s.endpoints(ctx, scope, id)
	if err != nil {
		return nil, err
	}
	queues, err := s.retries.Queues(ctx)
	if err != nil {
		return nil, err
	}
	asked := map[string]*roaring64.Bitmap{}
	for _, e := range endpoints {
		if queues[e.ID][attempt.NowQueue]+queues[e.ID][attempt.BlockedQueue] == 0 {
			continue
		}
		asked[e.ID] = roaring64.New()
		for r, err := range s.retries.AskedFor(ctx, e.ID) {
			if err != nil {
				return nil, err
			}
			asked[e.ID].Add(r.Sequence)
		}
	}
	return asked, nil
}

// sendable returns an error if the endpoint is paused, disabled or a pull endpoint. Otherwise it makes sure that all the endpoint's
// retries are in the retry stream.
func (s *Service) sendable(ctx context.Context, e *endpoint.Endpoint) error {
	if e.Pulls() {
		return endpoint.ErrPulls
	}
	if e.Held() {
		return heldError(e)
	}
	return s.retries.Adopt(ctx, e.ID, e.AdoptedDueBefore())
}

// Retry sends one delivery again. If it is waiting, its next attempt is brought
// forward; otherwise it gets one more.
func (s *Service) Retry(ctx context.Context, scope Scope, id string, sequence uint64) (Queued, error) {
	e, err := s.endpoint(ctx, scope, id)
	if err == nil {
		err = s.sendable(ctx, e)
	}
	if err != nil {
		return Queued{}, err
	}
	// The floor is read before the delivery. A waiting delivery below the floor that has no retry can then only be
	// one that the consumer has lost.
	floor, err := s.registry.Floor(ctx, e)
	if err != nil {
		return Queued{}, err
	}
	asked, err := s.pendingManualRetries(ctx, scope, id)
	if err != nil {
		return Queued{}, err
	}
	e, row, entry, err := s.delivery(ctx, scope, id, sequence)
	switch {
	case err != nil:
		return Queued{}, err
	case asked[id] != nil && asked[id].Contains(sequence):
		return Queued{Count: 1}, nil
	case entry == nil:
		return Queued{}, &ConflictError{Reason: "the event is no longer in the log, so it cannot be sent again"}
	case row.State == attempt.Waiting:
		return Queued{Count: 1}, s.retryWaiting(ctx, scope, row, sequence > floor)
	case !e.MayResend(entry, e.Subscription()):
		return Queued{}, &ConflictError{Reason: "the endpoint's filter does not take the event; change the filter first"}
	default:
		return Queued{Count: 1}, s.retries.Add(ctx, id, []*attempt.Retry{manual(row)})
	}
}

// retryWaiting brings a waiting delivery's retry forward. It adds a manual retry only if neither the consumer nor
// the retry stream has an attempt to come.
func (s *Service) retryWaiting(ctx context.Context, scope Scope, row *index.Delivery, onConsumer bool) error {
	notYet := &ConflictError{Reason: "the event is still in the queue for its first attempt"}
	if onConsumer && row.Attempts == 0 {
		return notYet
	}
	blocked := false
	found, err := s.retries.BringForward(ctx, row.Endpoint, func(r *attempt.Retry) bool {
		blocked = blocked || (r.Event() == row.Ref() && r.Queue == attempt.BlockedQueue)
		return r.Event() == row.Ref() && r.Queue != attempt.BlockedQueue
	})
	if found > 0 || err != nil {
		return err
	}
	// The retry may have been sent while BringForward was looking for it, so read the delivery again.
	_, now, _, err := s.delivery(ctx, scope, row.Endpoint, row.Sequence)
	switch {
	case err != nil || now.Attempts != row.Attempts:
		return err
	case blocked:
		return &ConflictError{Reason: "the event waits for an earlier one with the same ordering key; retry or skip that one"}
	case onConsumer:
		return notYet // its attempts so far were a replay's
	default:
		return s.retries.Add(ctx, row.Endpoint, []*attempt.Retry{manual(row)})
	}
}

// RetryNow makes all of an endpoint's waiting retries due at once.
func (s *Service) RetryNow(ctx context.Context, scope Scope, id string) (queued Queued, err error) {
	e, err := s.wholeEndpoint(ctx, scope, id)
	if err == nil {
		err = s.sendable(ctx, e)
	}
	if err != nil {
		return queued, err
	}
	queued.Count, err = s.retries.BringForward(ctx, id, func(r *attempt.Retry) bool { return r.Queue != attempt.BlockedQueue })
	return queued, err
}

func heldError(e *endpoint.Endpoint) error {
	return &ConflictError{Reason: "the endpoint is " + string(e.State()) + "; resume it first"}
}
