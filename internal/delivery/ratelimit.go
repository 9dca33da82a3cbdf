package delivery

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/retry"
	"github.com/ledgerhook/ledgerhook/internal/store"
)

// bookingSpan is how much of an endpoint's time a replica books with one write.
const bookingSpan = 100 * time.Millisecond

// A booking says up to when an endpoint's requests are spoken for, on all replicas.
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

// wait reports whether the next request may start. It gives up after a lease and
// keeps its booking, so that the caller can see whether the rate has changed.
func (p *rateLimiter) wait(ctx context.Context, rate float64) (due bool, err error) {
	if !take(ctx, p.turn) {
		return false, ctx.Err()
	}
	defer func() { <-p.turn }()
	gap := time.Duration(float64(time.Second) / rate)
	// Catching up after a late wake-up must not become a burst.
	if late := time.Now().Add(-bookingSpan / 10); p.next.Before(late) {
		p.next = late
	}
	if p.rate != rate || p.next.Add(gap).After(p.end) {
		if err := p.book(ctx, rate, gap); err != nil {
			return false, err
		}
	}
	if wait := time.Until(p.next); wait > 0 && !retry.Sleep(ctx, min(wait, endpoint.Lease)) || wait > endpoint.Lease {
		return false, ctx.Err()
	}
	p.next = p.next.Add(gap)
	return true, nil
}

// await is wait until the request may start.
func (p *rateLimiter) await(ctx context.Context, rate float64) error {
	for {
		if due, err := p.wait(ctx, rate); due || err != nil {
			return err
		}
	}
}

func (p *rateLimiter) book(ctx context.Context, rate float64, gap time.Duration) error {
	return store.Contend(ctx, func() error {
		booked, revision, err := p.bookings.Get(ctx, p.key)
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
		if _, err := p.bookings.Put(ctx, p.key, booking{end, rate}, revision); err != nil {
			return err
		}
		p.rate, p.next, p.end = rate, start, end
		return nil
	})
}

// pace waits for the endpoint's rate limit, if it has one. It reports false if ctx ended first.
func (s *sender) pace(ctx context.Context) bool {
	for due := false; !due; {
		target, err := s.current(ctx)
		if err != nil || target.RateLimit == 0 {
			return ctx.Err() == nil // process sees to the error
		}
		if retry.Until(ctx, s.recording, func() (err error) {
			due, err = s.rateLimiter.wait(ctx, target.RateLimit)
			return err
		}) != nil {
			return false
		}
	}
	return true
}
