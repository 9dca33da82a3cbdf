package operations

import (
	"cmp"
	"context"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// Incomplete says how far back the index reaches while it is being built, and returns nil once it has all the history.
func (s *Service) Incomplete() *client.Incomplete { return s.index.Incomplete() }

// CheckWholeList returns an error if the list of deliveries cannot be read to its end yet, because the index is being
// built. It lets an export fail before it has written anything.
func (s *Service) CheckWholeList(ctx context.Context, scope Scope, q Query) error {
	p, err := q.parse(scope)
	if err != nil {
		return err
	}
	if q.ID != "" {
		p.Since = time.Time{}
	}
	if err := s.index.SyncRecent(ctx, indexTimeout); err != nil {
		return err
	}
	return s.index.CheckChangesSince(p.Since)
}

// listedIDs returns the ids of what endpoints returns, and waits for the index to have the new messages.
func (s *Service) listedIDs(ctx context.Context, scope Scope, id string) (ids []string, err error) {
	endpoints, err := s.endpoints(ctx, scope, id)
	if err != nil {
		return nil, err
	}
	for _, e := range endpoints {
		ids = append(ids, e.ID)
	}
	return ids, s.index.SyncRecent(ctx, indexTimeout)
}

// fromIndex runs a query that may need history which the index does not have yet: see Index.Retrying.
func fromIndex[T any](ctx context.Context, s *Service, query func() (T, error)) (result T, err error) {
	err = s.index.Retrying(ctx, indexTimeout, func() (err error) {
		result, err = query()
		return err
	})
	return result, err
}

// cutShort returns the Incomplete of a page with the number of rows, which is set if missing history may have ended it.
func (s *Service) cutShort(rows int, next index.Cursor, p *parsedQuery) *client.Incomplete {
	if rows == p.limit || next == (index.Cursor{}) {
		return nil
	}
	return s.index.Incomplete()
}

// findSince is like find. It sets missing if the index may lack an event that was stored since the time.
func (s *Service) findSince(ctx context.Context, scope Scope, id string, through uint64, since time.Time) (search, error) {
	// During the search, the index may become whole, or start again.
	missing := s.index.EventsMissing(since)
	found, err := s.find(ctx, scope, id, through)
	found.missing = cmp.Or(missing, s.index.EventsMissing(since))
	return found, err
}
