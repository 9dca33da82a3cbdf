package delivery

import (
	"context"
	"fmt"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/eventlog"
)

// Call makes one request at once, for an event that is not in the log, and
// records it. It is not retried, and it waits for nothing but the rate limit.
//
// The result stands even if it cannot be recorded, because the caller is
// waiting for it. The engine is then not ready.
func (e *Engine) Call(ctx context.Context, stored *endpoint.Endpoint, entry *eventlog.Entry, cause attempt.Cause) (Result, error) {
	target, err := e.newResolved(stored)
	if err != nil {
		return Result{}, err
	}
	if target.RateLimit > 0 {
		if err := newRateLimiter(e.bookings, stored.ID).await(ctx, target.RateLimit); err != nil {
			return Result{}, fmt.Errorf("wait for the rate limit: %w", err)
		}
	}
	result := e.send(ctx, target, entry, order{number: 1, cause: cause})
	result.Record.Transaction = excerpt(target.redact, entry.TransactionID())

	sequence, err := e.attempts.Append(context.WithoutCancel(ctx), []*attempt.Record{result.Record})
	e.recording.Report(err)
	e.mu.Lock()
	defer e.mu.Unlock()
	if s := e.senders[stored.ID]; s != nil && err == nil {
		s.recorder.recorded.Store(sequence)
		if cause == attempt.Check {
			s.healthMonitor.note([]*attempt.Record{result.Record})
		}
	}
	return result, nil
}
