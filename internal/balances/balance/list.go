package balance

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// listTimeout bounds the reading of one page.
	listTimeout = 5 * time.Minute
	// listBatchBytes bounds one read of the balances that changed during a list.
	listBatchBytes = 1 << 20
)

// A Listing is a page of a tenant's balances, in the order of their ids.
type Listing struct {
	Data       []View `json:"data"`
	Next       string `json:"next,omitzero" doc:"The cursor of the next page."`
	Waiting    int    `json:"waiting,omitzero" doc:"How many of the tenant's balances are on no page, because their opening values are not known."`
	Unnamed    int    `json:"unnamed,omitzero" doc:"How many balances, of any tenant, are on no page, because an earlier release stored them without their ids."`
	Rebuilding bool   `json:"rebuilding,omitzero" doc:"Set while a rebuild has yet to bring all balances back."`
}

// List returns the first limit of a tenant's balances whose ids sort after the given one. Balances are stored under
// hashes, so each call reads those of every tenant. It keeps at most twice the limit in memory.
func (s *Store) List(ctx context.Context, tenant, after string, limit int) (page Listing, err error) {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	err = store.Contend(ctx, func() (err error) {
		page, err = s.listOnce(ctx, &selection{tenant: tenant, after: after, limit: limit, chosen: map[string]View{}})
		return err
	})
	if err != nil {
		return Listing{}, fmt.Errorf("list the balances: %w", err)
	}
	return page, nil
}

// listOnce returns store.ErrConflict if a rebuild begins, or the balances become unknown, meanwhile.
func (s *Store) listOnce(ctx context.Context, sel *selection) (page Listing, err error) {
	sel.head, err = s.Head(ctx)
	if err != nil {
		return page, err
	}
	filter := sel.head.prefix(balanceKind) + ">"
	for msg, err := range s.stream.Scan(ctx, filter, 1) {
		if err == nil {
			err = sel.consider(msg)
		}
		if err != nil {
			return page, err
		}
	}
	head, err := s.Head(ctx)
	if err == nil && head.Revision != sel.head.Revision {
		head, err = s.listChanged(ctx, filter, sel)
	}
	if err != nil {
		return page, err
	}
	if head.Generation != sel.head.Generation || head.Gap != sel.head.Gap {
		return page, store.ErrConflict
	}
	return sel.page(head), nil
}

// listChanged reads what has been committed since the scan began, and returns the Head after that. A commit replaces a
// balance's message, so the scan has missed those that were replaced before it reached them.
func (s *Store) listChanged(ctx context.Context, filter string, sel *selection) (Head, error) {
	follower, err := s.stream.Follow(ctx, filter, sel.head.Revision+1)
	if err != nil {
		return Head{}, err
	}
	defer follower.Close()
	for more := true; more; {
		var batch []store.Pulled
		batch, more, err = follower.Read(ctx, nil, store.Limit{Messages: store.MaxBatch, Bytes: listBatchBytes}, 0)
		for i := 0; i < len(batch) && err == nil; i++ {
			err = sel.consider(&batch[i].Message)
		}
		if err != nil {
			return Head{}, err
		}
	}
	return s.Head(ctx)
}

// A selection keeps the balances with the lowest ids of those that it is shown.
type selection struct {
	tenant, after string
	limit         int
	head          Head

	chosen map[string]View
	// last is the highest id that can still be on the page. It is empty until a balance has been dropped.
	last             string
	waiting, unnamed int
}

func (sel *selection) consider(msg *store.Message) error {
	b, err := store.Decode[Balance](msg.Data)
	if err != nil {
		return err
	}
	// A newer message may be of a balance that has been counted already.
	counts := msg.Sequence <= sel.head.Revision
	switch isKnown := sel.head.Knows(&b); {
	case b.ID == "" && isKnown && counts:
		sel.unnamed++
	case b.Tenant != sel.tenant:
	case !isKnown && counts:
		sel.waiting++
	case isKnown && b.ID > sel.after && (sel.last == "" || b.ID <= sel.last):
		sel.chosen[b.ID] = b.view(b.ID, sel.head)
	}
	if len(sel.chosen) > 2*sel.limit {
		sel.trim()
	}
	return nil
}

// trim drops what is beyond the limit, and returns the remaining ids in order.
func (sel *selection) trim() []string {
	ids := slices.Sorted(maps.Keys(sel.chosen))
	if len(ids) <= sel.limit {
		return ids
	}
	for _, id := range ids[sel.limit:] {
		delete(sel.chosen, id)
	}
	sel.last = ids[sel.limit-1]
	return ids[:sel.limit]
}

func (sel *selection) page(head Head) Listing {
	page := Listing{Data: []View{}, Waiting: sel.waiting, Unnamed: sel.unnamed, Rebuilding: sel.head.Rebuilding()}
	for _, id := range sel.trim() {
		view := sel.chosen[id]
		view.Sequence = head.Sequence
		page.Data = append(page.Data, view)
	}
	page.Next = sel.last
	return page
}
