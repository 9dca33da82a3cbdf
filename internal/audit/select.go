package audit

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Select returns the sequences of the span's events that are wanted for an endpoint.
// With onlyMissing, it leaves out what was delivered, and what is still waiting and
// would arrive twice.
func (a *Auditor) Select(
	ctx context.Context, e *endpoint.Endpoint, span Span, onlyMissing bool, wanted func(sequence uint64, tenant, eventType string) bool,
) (*roaring64.Bitmap, error) {
	filter := streams.AllEvents
	if e.Tenant != "" {
		filter = streams.EventSubject(e.Tenant, ">")
	}
	b := &book{Endpoint: e}
	books := map[string]*book{e.ID: b}
	var mark uint64
	if onlyMissing {
		err := a.readFloors(ctx, books)
		if err == nil {
			mark, err = a.readRetries(ctx, books)
		}
		if err != nil {
			return nil, err
		}
	}
	selected := roaring64.New()
	w, err := a.walk(ctx, filter, span, func(sequence uint64, tenant, eventType string) {
		toCome := onlyMissing && sequence > b.floor && e.Owes(sequence, tenant, eventType)
		if wanted(sequence, tenant, eventType) && !toCome {
			selected.Add(sequence)
		}
	})
	if err == nil && onlyMissing {
		selected.AndNot(&b.queued)
		err = a.records(ctx, e.ID, w, func(r *attempt.Record, at uint64) {
			if r.State == attempt.Delivered || r.State == attempt.Waiting && at > mark {
				selected.Remove(r.Sequence)
			}
		})
	}
	if err != nil {
		return nil, err
	}
	unreadable, err := a.unreadable(ctx, span)
	if err == nil {
		selected.AndNot(unreadable)
	}
	return selected, err
}
