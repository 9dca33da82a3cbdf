package operations

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	// maxRecovered bounds the new retries of one call of Recover, and with them its memory.
	maxRecovered = 1_000_000
	// maxRecoveredInOrder bounds those that an endpoint with an order has at a time, because its sender keeps them in memory.
	maxRecoveredInOrder = 50_000
)

// A RecoverRequest chooses events by the time at which they were stored.
type RecoverRequest = client.RecoverRequest

// A Recovery says what Recover has queued, and what is left.
type Recovery = client.Recovery

// Recover sends everything in a range that an endpoint is owed and has not received. A failed delivery gets a manual
// retry, one that is unaccounted for gets the retry that the continuous audit would give it, and a waiting retry is
// brought forward. An event that is in line to be sent already is only counted, so a second call queues nothing twice.
//
// The events are chosen from the streams, so Recover works while the index is being built. For a paused or disabled
// endpoint it queues them too, which lets them keep their order when the endpoint is resumed.
func (s *Service) Recover(ctx context.Context, scope Scope, id string, request *RecoverRequest) (Recovery, error) {
	e, err := s.wholeEndpoint(ctx, scope, id)
	if err == nil {
		err = checkTakesEvents(e)
	}
	if err != nil {
		return Recovery{}, err
	}
	span, err := s.resolve(ctx, Span{Since: request.Since, Until: request.Until}, false)
	if err != nil {
		return Recovery{}, err
	}
	result := Recovery{Endpoint: e.ID, DryRun: request.DryRun, Since: span.Since, Until: time.Now().UTC()}
	// An end in the future is not reported, because a second count up to it would take in events that this call has not seen.
	if !span.Until.IsZero() && span.Until.Before(result.Until) {
		result.Until = span.Until
	}
	end, err := s.walks.begin(scope)
	if err != nil {
		return Recovery{}, err
	}
	defer end()
	if err := s.retries.Adopt(ctx, e.ID, e.AdoptedDueBefore()); err != nil {
		return Recovery{}, err
	}
	found, err := s.auditor.Outstanding(ctx, e, span)
	if err != nil {
		return Recovery{}, err
	}
	p := planRecovery(e, found, recoveryLimit(e, found))
	p.count(&result)
	// This comes first, so that it does not describe the attempts that this call causes.
	result.Left, err = s.leftovers(ctx, p, span, &result)
	if err != nil {
		return Recovery{}, err
	}
	if request.DryRun {
		return result, nil
	}
	if err := s.carryOut(ctx, p); err != nil {
		return Recovery{}, fmt.Errorf("queue the events, which is safe to repeat: %w", err)
	}
	return result, nil
}

// A recoveryPlan is the part of an endpoint's outstanding events that one call of Recover queues.
type recoveryPlan struct {
	endpoint *endpoint.Endpoint
	found    *audit.Outstanding
	// added get a new retry. waiting and replayed have one of their own, or a replay's, which is brought forward.
	added, waiting, replayed *roaring64.Bitmap
	// deferred counts the events that are left for a later call.
	deferred uint64
}

func recoveryLimit(e *endpoint.Endpoint, found *audit.Outstanding) uint64 {
	if !e.Order().IsSet() {
		return maxRecovered
	}
	return maxRecoveredInOrder - min(found.InOrder, maxRecoveredInOrder)
}

// planRecovery chooses the oldest events, up to limit new retries.
func planRecovery(e *endpoint.Endpoint, found *audit.Outstanding, limit uint64) *recoveryPlan {
	p := &recoveryPlan{
		endpoint: e, found: found,
		added: roaring64.Or(found.Failed, found.Unaccounted), waiting: found.Waiting.Clone(), replayed: found.Replayed.Clone(),
	}
	if p.added.GetCardinality() <= limit {
		return p
	}
	firstDeferred, _ := p.added.Select(limit) // it fails only if the set is too small
	cut := []*roaring64.Bitmap{p.added}
	if e.Order().IsSet() {
		cut = append(cut, p.waiting, p.replayed) // later events must not overtake the deferred ones
	}
	for _, set := range cut {
		later := audit.Range{From: firstDeferred, To: math.MaxUint64}.Within(set)
		p.deferred += later.GetCardinality()
		set.AndNot(later)
	}
	return p
}

func (p *recoveryPlan) count(r *Recovery) {
	r.Failed, r.Unaccounted = p.added.AndCardinality(p.found.Failed), p.added.AndCardinality(p.found.Unaccounted)
	r.Waiting = p.waiting.GetCardinality() + p.replayed.GetCardinality()
	r.Queued = r.Failed + r.Waiting + r.Unaccounted
	r.Backlog, r.Delivered = p.found.Backlog.GetCardinality(), p.found.Delivered
}

// carryOut stores the new retries before it brings any forward. All go to one queue, so a sender with an order knows of
// a failed event before the waiting retry of a later one reaches it.
func (s *Service) carryOut(ctx context.Context, p *recoveryPlan) error {
	id, hasOrder := p.endpoint.ID, p.endpoint.Order().IsSet()
	err := s.auditor.NewRetries(ctx, p.found, p.added, func(retries []*attempt.Retry) error {
		for _, r := range retries {
			r.InOrder = hasOrder && r.Cause == attempt.Manual
		}
		return s.retries.Add(ctx, id, retries)
	})
	own := roaring64.Or(p.waiting, p.found.Orphaned) // an orphaned retry would hold up the later events of its key
	if err != nil || (own.IsEmpty() && p.replayed.IsEmpty()) {
		return err
	}
	_, err = s.retries.BringForward(ctx, id, func(r *attempt.Retry) bool {
		switch {
		case r.Queue == attempt.NowQueue || r.Queue == attempt.BlockedQueue:
			return false
		case r.Replay == "":
			return own.CheckedRemove(r.Sequence)
		default:
			return p.replayed.CheckedRemove(r.Sequence) // of several replays' retries, only one is sent
		}
	})
	return err
}
