package delivery

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/retry"
)

// A healthMonitor concludes that an endpoint is failing, has recovered or is to be
// disabled. What this process has seen only says when to look: the conclusion
// comes from the attempt log, which has every replica's attempts.
type healthMonitor struct {
	sender *sender
	wake   chan struct{}
	// onset is when the present run of failures began, in Unix nanoseconds, or 0.
	onset atomic.Int64
	// gone is when a request was last answered 410, in the same way.
	gone atomic.Int64
}

func newHealthMonitor(s *sender) *healthMonitor {
	return &healthMonitor{sender: s, wake: make(chan struct{}, 1)}
}

// note is told of attempts once they are on record.
func (w *healthMonitor) note(records []*attempt.Record) {
	for _, record := range records {
		switch record.State {
		case attempt.Delivered:
			w.onset.Store(0)
		case attempt.Waiting, attempt.Failed:
			w.onset.CompareAndSwap(0, record.Time.UnixNano())
			if record.Status == http.StatusGone {
				w.gone.Store(record.Time.UnixNano())
			}
		}
	}
	if known := w.sender.resolved.Load(); w.onset.Load() != 0 || w.gone.Load() != 0 || known != nil && known.endpoint.Health.Troubled {
		signal(w.wake)
	}
}

// run watches until ctx ends. It starts with a look, for failures from before a restart.
func (w *healthMonitor) run(ctx context.Context) {
	s := w.sender
	fault := retry.NewFault(s.log, "judge the endpoint's health")
	look := time.NewTimer(min(s.failingAfter, 10*time.Second))
	defer look.Stop()
	var looked time.Time
	for armed := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-w.wake:
			if known := s.resolved.Load(); w.gone.Load() != 0 || known != nil && known.endpoint.Health.Troubled {
				armed = true
				look.Reset(time.Until(looked.Add(time.Second)))
			} else if onset := w.onset.Load(); !armed && onset != 0 {
				armed = true
				look.Reset(max(time.Until(time.Unix(0, onset).Add(s.failingAfter)), time.Until(looked.Add(time.Second))))
			}
		case looked = <-look.C:
			again, err := w.review(ctx)
			if err != nil {
				again = 5 * time.Second
			}
			if ctx.Err() == nil && s.js.Conn().IsConnected() && !s.gone.Load() {
				fault.Report(err)
			}
			if armed = again > 0; armed {
				look.Reset(again)
			}
		}
	}
}

// review draws what conclusion there is, and says when time alone could bring another.
func (w *healthMonitor) review(ctx context.Context) (again time.Duration, err error) {
	s := w.sender
	e, err := s.registry.Get(ctx, s.id)
	if err != nil || e.Held() {
		return 0, err
	}
	health, mayDisable := e.Health, e.Kind == endpoint.Webhook
	conclude := func(state endpoint.State, reason string, since time.Time) error {
		return s.registry.Conclude(ctx, s.id, health, state, reason, since)
	}
	if gone := w.gone.Load(); gone != 0 {
		if at := time.Unix(0, gone).UTC(); mayDisable && !at.Before(health.Since) {
			return 0, conclude(endpoint.Disabled, "it answered 410 Gone", at)
		}
		w.gone.CompareAndSwap(gone, 0)
	}

	streak, err := s.attempts.Streak(ctx, s.id, health.Since)
	switch {
	case err != nil:
		return 0, err
	case health.Troubled && streak.Success.After(health.Since):
		return time.Second, conclude(endpoint.Recovered, "", streak.Success)
	case streak.Latest == nil:
		w.onset.Store(0)
		return 0, nil
	}
	since := streak.Began
	if health.State == endpoint.Failing {
		since = health.Since // retention may have taken the first records
	}
	reason := fmt.Sprintf("only failures since %s; the latest: %s",
		since.Format(time.RFC3339), cmp.Or(streak.Latest.Error, fmt.Sprint("HTTP ", streak.Latest.Status)))
	switch wait := s.failingAfter - time.Since(since); {
	case health.State == endpoint.Failing && mayDisable && streak.Latest.Time.Sub(since) >= s.disableAfter:
		return 0, conclude(endpoint.Disabled, reason, since)
	case health.State == endpoint.Failing:
		return 0, nil
	case wait > 0:
		return wait, nil
	default:
		return time.Second, conclude(endpoint.Failing, reason, since)
	}
}
