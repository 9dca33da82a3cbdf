package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A healthMonitor concludes that an endpoint is failing, has recovered or is to be
// disabled. What this process has seen only says when to look. The conclusion
// comes from the attempt log, which has every replica's attempts.
type healthMonitor struct {
	storage                    *storage
	targets                    *targets
	log                        *slog.Logger
	failingAfter, disableAfter time.Duration

	wake chan struct{}
	// failingSince is when the current run of failures began, in Unix nanoseconds, or 0.
	failingSince atomic.Int64
	// disabledAt is when the latest request began whose response disables the endpoint, in the same form.
	disabledAt atomic.Int64
}

func newHealthMonitor(storage *storage, targets *targets, config *Config, log *slog.Logger) *healthMonitor {
	return &healthMonitor{
		storage: storage, targets: targets, log: log, wake: make(chan struct{}, 1),
		failingAfter: time.Duration(config.FailingAfter), disableAfter: time.Duration(config.DisableAfter),
	}
}

// note is told of each attempt once it is on record, and of whether its verdict disables the endpoint.
func (m *healthMonitor) note(record *attempt.Record, disables bool) {
	switch record.State {
	case attempt.Delivered:
		m.failingSince.Store(0)
	case attempt.Waiting, attempt.Failed:
		m.failingSince.CompareAndSwap(0, record.Time.UnixNano())
	}
	if disables {
		m.disabledAt.Store(record.Time.UnixNano())
	}
	if m.failingSince.Load() != 0 || m.urgent() {
		signal(m.wake)
	}
}

// urgent reports whether a single attempt can change the endpoint's state.
func (m *healthMonitor) urgent() bool {
	known := m.targets.latest.Load()
	return m.disabledAt.Load() != 0 || (known != nil && known.endpoint.Health.Troubled)
}

// run reviews the endpoint's health until ctx ends, at most once a second. The first review is for failures from before a restart.
func (m *healthMonitor) run(ctx context.Context) {
	fault := backoff.NewFault(m.log, "judge the endpoint's health")
	timer := time.NewTimer(min(m.failingAfter, 10*time.Second))
	defer timer.Stop()
	var reviewed time.Time
	for scheduled := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-m.wake:
			soonest, failingSince := time.Until(reviewed.Add(time.Second)), m.failingSince.Load()
			if m.urgent() {
				scheduled = true
				timer.Reset(soonest)
			} else if !scheduled && failingSince != 0 {
				scheduled = true
				timer.Reset(max(time.Until(time.Unix(0, failingSince).Add(m.failingAfter)), soonest))
			}
		case reviewed = <-timer.C:
			again, err := m.review(ctx)
			if err != nil {
				again = 5 * time.Second
			}
			if ctx.Err() == nil && m.storage.js.Conn().IsConnected() && !errors.Is(err, store.ErrNotFound) {
				fault.Report(err)
			}
			scheduled = again > 0
			if scheduled {
				timer.Reset(again)
			}
		}
	}
}

// review stores a change of state if there is one. It returns the time after which the state could change without a new attempt, or 0.
func (m *healthMonitor) review(ctx context.Context) (again time.Duration, err error) {
	id := m.targets.id
	e, err := m.storage.registry.Get(ctx, id)
	if err != nil || !e.IsSentTo() {
		return 0, err
	}
	health, mayDisable := e.Health, e.Kind == endpoint.Webhook
	conclude := func(state endpoint.State, reason string, since time.Time) error {
		return m.storage.registry.Conclude(ctx, id, health, state, reason, since)
	}
	if nanos := m.disabledAt.Load(); nanos != 0 {
		// A response from before a resume or a new URL does not count.
		if at := time.Unix(0, nanos).UTC(); !at.Before(health.Since) {
			return 0, conclude(endpoint.Disabled, "it answered 410 Gone", at)
		}
		m.disabledAt.CompareAndSwap(nanos, 0)
	}

	streak, err := m.storage.attempts.Streak(ctx, id, health.Since)
	switch {
	case err != nil:
		return 0, err
	case health.Troubled && streak.Success.After(health.Since):
		return time.Second, conclude(endpoint.Recovered, "", streak.Success)
	case streak.Latest == nil:
		m.failingSince.Store(0)
		return 0, nil
	}
	since := streak.Began
	if health.State == endpoint.Failing {
		since = health.Since // retention may have taken the first records
	}
	reason := fmt.Sprintf("only failures since %s; the latest: %s",
		since.Format(time.RFC3339), cmp.Or(streak.Latest.Error, fmt.Sprint("HTTP ", streak.Latest.Status)))
	switch wait := m.failingAfter - time.Since(since); {
	case health.State == endpoint.Failing && mayDisable && streak.Latest.Time.Sub(since) >= m.disableAfter:
		return 0, conclude(endpoint.Disabled, reason, since)
	case health.State == endpoint.Failing:
		return 0, nil
	case wait > 0:
		return wait, nil
	default:
		return time.Second, conclude(endpoint.Failing, reason, since)
	}
}
