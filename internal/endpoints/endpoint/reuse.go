package endpoint

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// PrepareReuse must precede Create when the caller has chosen the id. If a deleted endpoint
// had that id, it removes the consumers, retries and position that may be left, and marks e as
// Reused. It returns ErrExists if the id is in use.
func (r *Registry) PrepareReuse(ctx context.Context, e *Endpoint) error {
	_, revision, err := r.endpoints.Get(ctx, e.ID)
	switch {
	case err == nil:
		return ErrExists
	case !errors.Is(err, store.ErrNotFound):
		return fmt.Errorf("endpoint %s: %w", e.ID, err)
	case revision == 0:
		return nil
	}
	if err := r.Tidy(ctx, e.ID); err != nil {
		return fmt.Errorf("clean up after the deleted endpoint %s: %w", e.ID, err)
	}
	e.Reused = true
	// The attempt log keeps the deleted endpoint's failures, which must not count against this one.
	e.Health.Since = time.Now().UTC()
	return nil
}

// PredatesReuse reports whether the event at a sequence can only have been owed to a
// deleted endpoint with the same id.
func (e *Endpoint) PredatesReuse(sequence uint64) bool {
	return e.Reused && sequence < e.History[0].From
}

// Inherited reports whether a record under the endpoint's id belongs to a deleted endpoint.
// The sequence alone cannot tell, because a replay may send this endpoint older events.
func (e *Endpoint) Inherited(record *attempt.Record) bool {
	return e.PredatesReuse(record.Sequence) && (record.Tenant != e.Tenant || record.Time.Before(e.Created))
}

// Generation tells apart the endpoints that have had one id. It is 0 for the first.
func (e *Endpoint) Generation() uint64 {
	if !e.Reused {
		return 0
	}
	return uint64(e.Created.UnixNano())
}
