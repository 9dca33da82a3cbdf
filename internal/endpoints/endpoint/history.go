package endpoint

import (
	"context"
	"errors"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// maxHistory bounds the number of patterns in one endpoint's History, and so the size of the stored endpoint. A content
// filter counts as one pattern for each filterBytesPerPattern of its text.
const maxHistory, filterBytesPerPattern = 2000, 64

// finishChange moves the pending subscription e.Next into e.History, starting at the next sequence of the log. Any
// reader that finds a pending change calls finishChange, so a writer that crashes leaves nothing half done.
//
// The order of the steps keeps a change from losing an event. The consumer's filters are widened before the
// sequence is read, because a new filter does not apply to messages that the consumer has already passed. Next was
// stored before both steps, so a sender that finds no Next knows that any future change starts after the messages
// it has already pulled.
func (r *Registry) finishChange(ctx context.Context, e *Endpoint, revision uint64) (uint64, error) {
	position, err := r.Position(ctx, e)
	if err != nil {
		return 0, err
	}
	// Realign first: a new Period would hide an earlier one that is ahead of the log.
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
	revision, err = r.endpoints.Put(ctx, e.ID, *e, revision)
	if errors.Is(err, store.ErrConflict) {
		r.recheckFilters(ctx, e.ID)
	}
	return revision, err
}

// recheckFilters is called after finishChange has lost a race with another writer, because the loser's filters may
// have replaced newer ones. Errors are ignored: the sender finds wrong filters the next time it checks its
// consumer.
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

// makeRoom keeps the History below maxHistory. When the History is full, it drops the periods whose events have
// all left the log, and returns ErrHistoryFull if that is not enough.
func (r *Registry) makeRoom(ctx context.Context, e *Endpoint) error {
	full := func() bool {
		size := 0
		for _, period := range e.History {
			size += len(period.Subscription.Events.orAll()) + len(period.Subscription.Filter.String())/filterBytesPerPattern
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
