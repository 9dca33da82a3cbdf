package delivery

import (
	"context"
	"fmt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
)

// Call makes one request at once, for an event that is not in the log, and
// records it. It is not retried, and it waits for nothing but the rate limit.
//
// The result is returned even if it cannot be recorded, because the caller is
// waiting for it. The engine then reports that it is not ready.
func (e *Engine) Call(ctx context.Context, stored *endpoint.Endpoint, entry *eventlog.Entry, cause attempt.Cause) (Result, error) {
	target, err := newResolved(stored, e.shared.resolve)
	if err != nil {
		return Result{}, err
	}
	if target.RateLimit > 0 {
		if err := newRateLimiter(e.shared.bookings, stored.ID).await(ctx, target.RateLimit); err != nil {
			return Result{}, fmt.Errorf("wait for the rate limit: %w", err)
		}
	}
	result := e.shared.requester.send(ctx, target, entry, plan{number: 1, cause: cause})
	result.Record.Transaction = excerpt(target.redact, entry.TransactionID())

	sequence, err := e.shared.attempts.Append(context.WithoutCancel(ctx), []*attempt.Record{result.Record})
	e.shared.faults.recording.Report(err)
	e.mu.Lock()
	defer e.mu.Unlock()
	if s := e.senders[stored.ID]; s != nil && err == nil {
		s.recorder.lastRecord.Store(sequence)
		if cause == attempt.Check {
			s.health.note(result.Record, false)
		}
	}
	return result, nil
}
