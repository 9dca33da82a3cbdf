package operations

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

const (
	// maxSkips bounds the skips that are stored with an endpoint. Once there are tidySkips of them, those that are
	// no longer needed are removed.
	maxSkips, tidySkips = 1000, 100
	// longestRequest is longer than any attempt can take, including the time to store its retry.
	longestRequest = 6 * time.Minute
)

// Skip gives up on a waiting delivery, and returns it. No request for it starts after Skip has returned, but
// one that is in flight may still deliver it. Skipping a delivery again changes nothing.
func (s *Service) Skip(ctx context.Context, scope Scope, id string, sequence uint64) (Detail, error) {
	e, row, entry, err := s.delivery(ctx, scope, id, sequence)
	switch {
	case err != nil:
		return Detail{}, err
	case e.Pulls():
		return Detail{}, endpoint.ErrPulls
	case row.State == attempt.Failed && e.SkipOf(row.Ref()) != nil:
	case row.State != attempt.Waiting:
		return Detail{}, &ConflictError{Reason: fmt.Sprintf("the delivery is %s, and only a waiting one can be skipped", row.State)}
	case entry == nil:
		return Detail{}, &ConflictError{Reason: "the event is no longer in the log, so the delivery is about to expire"}
	case !e.Owes(sequence, row.Tenant, row.Type):
		return Detail{}, &ConflictError{Reason: "only a replay is sending this event; cancel the replay instead"}
	}
	spent, err := s.spentSkips(ctx, e)
	if err != nil {
		return Detail{}, err
	}
	// A skip that is stored must also be recorded, even if the caller leaves.
	ctx = context.WithoutCancel(ctx)
	e, err = s.registry.Update(ctx, id, func(e *endpoint.Endpoint) error {
		if e.SkipOf(row.Ref()) != nil {
			return nil
		}
		e.Skips = slices.DeleteFunc(e.Skips, func(skip endpoint.Skip) bool { return spent.Contains(skip.Sequence) })
		if len(e.Skips) >= maxSkips {
			return &ConflictError{Reason: fmt.Sprintf("%d deliveries were skipped that the sender may still meet; try again in a few minutes", maxSkips)}
		}
		e.Skips = append(e.Skips, endpoint.Skip{Sequence: sequence, Stored: row.Ref().Stored, Time: time.Now().UTC()})
		return nil
	})
	if err != nil {
		return Detail{}, err
	}
	// The sender writes the same record when it reaches the delivery, but that may be much later.
	if skip := e.SkipOf(row.Ref()); skip != nil && row.State == attempt.Waiting {
		record := attempt.FirstAttempt(entry, "").Skip(id, skip.Time)
		if _, err := s.records.Append(ctx, []*attempt.Record{record}); err != nil {
			return Detail{}, err
		}
	}
	own := attempt.Delivery{Event: row.Ref(), Series: attempt.LiveSeries}
	if _, err := s.retries.BringForward(ctx, id, func(r *attempt.Retry) bool { return r.Delivery() == own }); err != nil {
		return Detail{}, err
	}
	return s.Delivery(ctx, scope, id, sequence)
}

// spentSkips returns the sequences of the endpoint's skips whose deliveries no sender can come across any more. It
// returns none while the endpoint has fewer than tidySkips.
func (s *Service) spentSkips(ctx context.Context, e *endpoint.Endpoint) (*roaring64.Bitmap, error) {
	spent := roaring64.New()
	if len(e.Skips) < tidySkips {
		return spent, nil
	}
	// The stored position, unlike the consumer, never goes back.
	position, err := s.registry.Position(ctx, e)
	if err != nil {
		return nil, err
	}
	for _, skip := range e.Skips {
		if skip.Sequence <= position.Floor && time.Since(skip.Time) > longestRequest {
			spent.Add(skip.Sequence)
		}
	}
	for r, err := range s.retries.All(ctx, e.ID) {
		if err != nil {
			return nil, err
		}
		spent.Remove(r.Sequence)
	}
	return spent, nil
}
