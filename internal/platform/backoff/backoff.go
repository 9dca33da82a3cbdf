// Package backoff retries work that depends on NATS, without wasting CPU or flooding the logs while NATS is
// unavailable.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// An Exponential gives pauses that grow from 50ms to 2s. Its zero value is ready to use.
type Exponential struct{ last time.Duration }

// Wait pauses, and reports false if ctx ended first.
func (b *Exponential) Wait(ctx context.Context) bool {
	b.last = min(max(2*b.last, 50*time.Millisecond), 2*time.Second)
	return Sleep(ctx, b.last/2+rand.N(b.last/2))
}

// Until calls try until it succeeds, and reports the result of each call to fault. It returns an error only if ctx
// ends first.
func Until(ctx context.Context, fault *Fault, try func() error) error {
	var pauses Exponential
	for {
		err := try()
		if err == nil || ctx.Err() == nil {
			fault.Report(err)
		}
		if err == nil || !pauses.Wait(ctx) {
			return err
		}
	}
}
