package budget

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

// A turn is one request's way through the bounds, and what it holds of them.
type turn struct {
	budget   *Budget
	account  *account
	deadline time.Time
	held     []holding
}

type holding struct {
	from   *semaphore.Weighted
	weight int64
}

// A bound is something that a request holds a part of while it is in progress.
type bound struct {
	holding
	size   int64
	unit   string
	shared bool
}

// wait passes the tenant's own bounds before the shared ones, so that a tenant's backlog waits where it is in no one
// else's way.
func (t *turn) wait(ctx context.Context, r Request) error {
	b, a := t.budget, t.account
	if !r.Publishes {
		if err := t.pace(ctx, a.requests, "requests a second"); err != nil {
			return err
		}
	}
	if r.Stores && !r.Publishes {
		if err := t.pace(ctx, a.writes, "changes a second"); err != nil {
			return err
		}
	}
	width, name := r.Lane.width()
	bytes := min(r.BodyBytes, maxBodyBytes, b.limits.BodyBytes)
	bounds := []bound{{holding: holding{from: a.lanes[r.Lane], weight: 1}, size: width, unit: name}}
	if r.Lane != Plain {
		bounds = append(bounds, bound{holding: holding{from: a.lanes[Plain], weight: 1}, size: maxRunning, unit: "requests"})
	}
	if bytes > 0 {
		bounds = append(bounds,
			bound{holding: holding{from: a.bodies, weight: bytes}, size: maxBodyBytes, unit: "bytes of request bodies"},
			bound{holding: holding{from: b.bodies, weight: bytes}, size: b.limits.BodyBytes, unit: "bytes of request bodies", shared: true})
	}
	switch r.Lane {
	case Costly:
		bounds = append(bounds, bound{holding: holding{from: b.lanes[Costly], weight: 1}, size: int64(b.limits.Costly), unit: name, shared: true})
	case Count:
		bounds = append(bounds, bound{holding: holding{from: b.lanes[Count], weight: 1}, size: int64(b.limits.Counts), unit: "statements, or replays being counted", shared: true})
	default:
	}
	for _, next := range bounds {
		if err := t.hold(ctx, next); err != nil {
			return err
		}
	}
	return nil
}

// pace waits until a rate allows the request. If that would be after the deadline, it refuses the request at once.
func (t *turn) pace(ctx context.Context, limiter *rate.Limiter, unit string) error {
	now := time.Now()
	reservation := limiter.ReserveN(now, 1)
	delay := reservation.DelayFrom(now)
	switch {
	case delay == 0:
		return nil
	case now.Add(delay).After(t.deadline):
		reservation.CancelAt(now)
		return &ExceededError{Tenant: t.account.tenant, Limit: fmt.Sprint(int(limiter.Limit()), " ", unit), RetryAfter: delay}
	case backoff.Sleep(ctx, delay):
		return nil
	default:
		reservation.Cancel()
		return ctx.Err()
	}
}

func (t *turn) hold(ctx context.Context, b bound) error {
	if !b.from.TryAcquire(b.weight) {
		waiting, cancel := context.WithDeadline(ctx, t.deadline)
		defer cancel()
		if b.from.Acquire(waiting, b.weight) != nil {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return &ExceededError{Tenant: t.account.tenant, Limit: fmt.Sprint(b.size, " ", b.unit, " at once"), Shared: b.shared, RetryAfter: time.Second}
		}
	}
	t.held = append(t.held, b.holding)
	return nil
}

func (t *turn) end() {
	for _, h := range t.held {
		h.from.Release(h.weight)
	}
	t.budget.leave(t.account)
}
