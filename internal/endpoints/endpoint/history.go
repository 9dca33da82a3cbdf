package endpoint

import (
	"context"
	"errors"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// maxHistory bounds the patterns in one endpoint's history, and so its record's size.
const maxHistory = 2000

// finishChange gives a change its sequence. Whoever finds one does this, so a
// writer that dies leaves nothing half done.
//
// The order of the steps keeps a change from losing an event. The consumer is
// widened before the sequence is read, because a filter does not look back. And
// Next was stored before either, so a sender that finds no Next knows that any
// change to come starts after the messages which it holds.
func (r *Registry) finishChange(ctx context.Context, e *Endpoint, revision uint64) (uint64, error) {
	position, err := r.Position(ctx, e)
	if err != nil {
		return 0, err
	}
	// A period on top of one that is ahead of the log would hide it.
	if err := r.realign(ctx, e, revision, position); err != nil {
		return 0, err
	}
	if err := r.setFilters(ctx, e, position); err != nil {
		return 0, err
	}
	info, err := r.log.Info(ctx)
	if err != nil {
		return 0, err
	}
	next := Period{From: info.State.LastSeq + 1, After: info.State.LastTime, Subscription: *e.Next}
	e.Next = nil
	switch last := &e.History[len(e.History)-1]; {
	case last.Subscription.Equal(next.Subscription):
	case last.From >= next.From:
		last.Subscription = next.Subscription
	default:
		e.History = append(e.History, next)
	}
	if revision, err = r.endpoints.Put(ctx, e.ID, *e, revision); errors.Is(err, store.ErrConflict) {
		r.recheckFilters(ctx, e.ID)
	}
	return revision, err
}

// recheckFilters is for a writer that was overtaken, whose filters may have replaced
// newer ones. If it fails, the sender's next look at its consumer finds that.
func (r *Registry) recheckFilters(ctx context.Context, id string) {
	e, revision, err := r.endpoints.Get(ctx, id)
	if err != nil || e.Next != nil {
		return
	}
	if position, err := r.Position(ctx, &e); err == nil {
		if info, err := r.openConsumer(ctx, &e, position); err == nil && !covers(FiltersOf(info), e.filters(position.Floor)) {
			_ = r.checkFilters(ctx, &e, revision, e.consumer(position), info)
		}
	}
}

// makeRoom drops periods whose events have all left the log, once the history is long.
func (r *Registry) makeRoom(ctx context.Context, e *Endpoint) error {
	full := func() bool {
		size := 0
		for _, period := range e.History {
			size += len(period.Subscription.Events.orAll())
		}
		return size >= maxHistory
	}
	if e.Next == nil || !full() {
		return nil
	}
	info, err := r.log.Info(ctx)
	if err != nil {
		return err
	}
	for len(e.History) > 1 && e.History[1].From <= info.State.FirstSeq {
		e.History = slices.Delete(e.History, 0, 1)
	}
	if full() {
		return ErrHistoryFull
	}
	return nil
}
