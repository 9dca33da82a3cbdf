package delivery

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// bookingSpan is how much of an endpoint's time a replica books with one write.
const bookingSpan = 100 * time.Millisecond

// A booking says up to when an endpoint's sending times have been reserved, by any replica.
type booking struct {
	Until time.Time `json:"until"`
	Rate  float64   `json:"rate"`
}

// A rateLimiter spaces one endpoint's requests evenly. It books their times in NATS,
// so replicas share one limit. A time that goes unused is not made up for.
type rateLimiter struct {
	bookings *store.Bucket[booking]
	key      string
	turn     chan struct{}

	rate      float64
	next, end time.Time
}

func newRateLimiter(bookings *store.Bucket[booking], id string) *rateLimiter {
	return &rateLimiter{bookings: bookings, key: id + ".rate", turn: make(chan struct{}, 1)}
}

// wait reports whether the next request may start. It gives up after endpoint.Lease and
// keeps its booking, so that the caller can see whether the rate has changed.
func (l *rateLimiter) wait(ctx context.Context, rate float64) (due bool, err error) {
	if !take(ctx, l.turn) {
		return false, ctx.Err()
	}
	defer func() { <-l.turn }()
	gap := time.Duration(float64(time.Second) / rate)
	// Catching up after a late wake-up must not become a burst.
	if late := time.Now().Add(-bookingSpan / 10); l.next.Before(late) {
		l.next = late
	}
	if l.rate != rate || l.next.Add(gap).After(l.end) {
		if err := l.book(ctx, rate, gap); err != nil {
			return false, err
		}
	}
	wait := time.Until(l.next)
	if wait > 0 && !backoff.Sleep(ctx, min(wait, endpoint.Lease)) {
		return false, ctx.Err()
	}
	if wait > endpoint.Lease {
		return false, nil
	}
	l.next = l.next.Add(gap)
	return true, nil
}

// await returns when the request may start.
func (l *rateLimiter) await(ctx context.Context, rate float64) error {
	for {
		if due, err := l.wait(ctx, rate); due || err != nil {
			return err
		}
	}
}

func (l *rateLimiter) book(ctx context.Context, rate float64, gap time.Duration) error {
	return store.Contend(ctx, func() error {
		booked, revision, err := l.bookings.Get(ctx, l.key)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		start := time.Now()
		if booked.Rate == rate && booked.Until.After(start) {
			start = booked.Until
		}
		if deadline, ok := ctx.Deadline(); ok && start.After(deadline) {
			return fmt.Errorf("it has no room for %s", time.Until(start).Round(time.Second))
		}
		end := start.Add(gap * max(bookingSpan/gap, 1)) //nolint:durationcheck // a count of gaps
		if _, err := l.bookings.Put(ctx, l.key, booking{Until: end, Rate: rate}, revision); err != nil {
			return err
		}
		l.rate, l.next, l.end = rate, start, end
		return nil
	})
}
