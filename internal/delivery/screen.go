package delivery

import (
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A screen applies an endpoint's content filter to the events that one pull loop takes from the log. An event that
// the filter leaves out goes straight to the recorder, so it needs no slot, no share of the rate limit and no place
// in an order. A screen is used only by its pull loop's goroutine.
type screen struct {
	storage   *storage
	executor  *executor
	confirmed confirmation
}

// admit reports whether to attempt the task. When it returns false, it has taken over ending the task.
func (s *screen) admit(ctx context.Context, t *task) bool {
	if t.queued {
		return true // its event has yet to be read, so endsWithoutRequest judges it
	}
	filtered, err := s.judge(ctx, t)
	for pauses := (backoff.Exponential{}); err != nil; filtered, err = s.judge(ctx, t) {
		if ctx.Err() != nil {
			return true // the dispatcher starts nothing more, and hands the task back
		}
		if errors.Is(err, store.ErrNotFound) {
			t.nak(time.Second) // the endpoint is deleted, so the sender is about to stop
			return false
		}
		pauses.Wait(ctx) // handing the task back instead would let later events overtake it
	}
	if filtered == nil {
		return true
	}
	// The tenant's budget covers a replay's records also when no request is made for them.
	if s.executor.isTenantsReplay(ctx, t) && !s.executor.budget.replays.take(ctx, plainRecord, s.executor.overBudget) {
		return true
	}
	t.forgetEvent()
	t.record = filtered
	s.executor.recorder.add(t)
	return false
}

// judge returns the record that ends the task, or nil if the event is to be sent.
func (s *screen) judge(ctx context.Context, t *task) (*attempt.Record, error) {
	all, err := s.storage.readRegistry(ctx, endpoint.Lease)
	if err != nil {
		return nil, err
	}
	stored := all.Records[s.confirmed.id]
	if stored == nil {
		return nil, store.ErrNotFound
	}
	var job *replay.Job
	if t.replay != "" {
		job, err = s.storage.replayJob(ctx, t.replay)
	} else if stored.At(t.msg.Sequence).Filter == nil {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if job != nil && job.SubscriptionOf(stored).Filter == nil {
		return nil, nil // so the event is parsed by a worker, and not by the one goroutine that pulls
	}
	entry, unreadable := t.read(s.storage.entries)
	if unreadable != nil || !isFiltered(stored, entry, t.series(), job) {
		return nil, nil //nolint:nilerr // the executor sets aside what cannot be read
	}
	if t.replay == "" {
		if !s.confirmed.covers(t.event()) {
			if err := s.confirmed.read(ctx); err != nil {
				return nil, err
			}
		}
		final := s.confirmed.endpoint
		if !final.At(entry.Sequence).Filter.Equal(stored.At(entry.Sequence).Filter) && !isFiltered(final, entry, t.series(), nil) {
			return nil, nil
		}
	}
	return filteredRecord(stored, attempt.FirstAttempt(entry, t.replay), job), nil
}

// isFiltered reports whether the endpoint's content filter leaves the event out of a series. A live event is judged
// by the filter of the time when it was published, and a replay by the filter of the time when it was started.
// job is nil outside a replay, and for a replay that has been forgotten.
func isFiltered(e *endpoint.Endpoint, entry *eventlog.Entry, series attempt.Series, job *replay.Job) bool {
	switch {
	case series == attempt.LiveSeries:
		return !e.At(entry.Sequence).Filter.Takes(&entry.Event)
	case job == nil:
		return !e.MayResend(entry, e.Subscription())
	case job.OnlyMissing:
		return !e.MayResend(entry, job.SubscriptionOf(e))
	default:
		return !job.SubscriptionOf(e).Filter.Takes(&entry.Event)
	}
}

func filteredRecord(e *endpoint.Endpoint, r *attempt.Retry, job *replay.Job) *attempt.Record {
	record := r.Filter(e.ID, e.Owes)
	record.OnlyMissing = job != nil && job.OnlyMissing
	return record
}
