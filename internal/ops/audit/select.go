package audit

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Wanted chooses events without reading them.
type Wanted func(sequence uint64, tenant, eventType string) bool

// Select returns the sequences of the events in span that wanted accepts for the endpoint. With onlyMissing, it leaves
// out the events that were delivered or filtered, and those that are still waiting and would otherwise arrive twice.
func (a *Auditor) Select(ctx context.Context, e *endpoint.Endpoint, span Span, onlyMissing bool, wanted Wanted) (*roaring64.Bitmap, error) {
	b := &book{Endpoint: e}
	selected, err := a.selectFrom(ctx, b, span, onlyMissing, wanted)
	if err == nil {
		selected.AndNot(&b.filtered)
	}
	return selected, err
}

// SelectUnsent is like Select with onlyMissing, but keeps the events that an earlier content filter than the
// endpoint's current one has left out.
func (a *Auditor) SelectUnsent(ctx context.Context, e *endpoint.Endpoint, span Span, wanted Wanted) (*roaring64.Bitmap, error) {
	b := &book{Endpoint: e}
	selected, err := a.selectFrom(ctx, b, span, true, wanted)
	if err != nil {
		return nil, err
	}
	for filtered := b.filtered.Iterator(); filtered.HasNext(); {
		sequence := filtered.Next()
		if e.At(sequence).Filter.Equal(e.Subscription().Filter) {
			selected.Remove(sequence)
		}
	}
	return selected, nil
}

// selectFrom does not leave out the filtered events. With onlyMissing, it enters them in the book.
func (a *Auditor) selectFrom(ctx context.Context, b *book, span Span, onlyMissing bool, wanted Wanted) (*roaring64.Bitmap, error) {
	e := b.Endpoint
	incidents, err := a.damage.All(ctx)
	if err != nil {
		return nil, err
	}
	filter := everything
	if e.Tenant != "" {
		filter = narrowest(streams.EventSubject(e.Tenant, ">"), incidents)
	}
	selected := roaring64.New()
	w, err := a.walk(ctx, filter, span, func(sequence uint64, tenant, eventType string) {
		if wanted(sequence, tenant, eventType) {
			selected.Add(sequence)
		}
		if onlyMissing && e.Owes(sequence, tenant, eventType) {
			b.owed.Add(sequence)
		}
	})
	if err == nil && onlyMissing {
		err = a.dropDeliveredOrWaiting(ctx, narrowest(streams.AttemptSubject(e.ID, "*"), incidents), w, b, selected)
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

// dropDeliveredOrWaiting removes from selected the events that are delivered or still waiting, and adds those that
// are filtered to the book. It reads its sources in the same order as fill, for the same reason.
func (a *Auditor) dropDeliveredOrWaiting(ctx context.Context, filter string, w *walk, b *book, selected *roaring64.Bitmap) error {
	books := map[string]*book{b.ID: b}
	if err := a.readFloors(ctx, books); err != nil {
		return err
	}
	mark, err := a.readRetries(ctx, w, books)
	if err != nil {
		return err
	}
	// An event above the floor is not necessarily waiting: one slow request keeps the floor below events that
	// failed long ago. The records take those out of toCome.
	toCome := &b.owed
	toCome.RemoveRange(0, b.floor+1)
	err = a.records(ctx, filter, w, func(r *attempt.Record, at uint64) {
		switch {
		case r.Endpoint != b.ID:
		case r.State == attempt.Delivered, r.State == attempt.Waiting && at > mark:
			selected.Remove(r.Sequence)
		case r.EndsAsFiltered():
			b.filtered.Add(r.Sequence)
			toCome.Remove(r.Sequence)
		case r.State == attempt.Failed:
			b.filtered.Remove(r.Sequence)
			if r.Replay == "" {
				toCome.Remove(r.Sequence)
			}
		}
	})
	selected.AndNot(toCome)
	selected.AndNot(&b.queued)
	return err
}
