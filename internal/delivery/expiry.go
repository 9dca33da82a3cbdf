package delivery

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

const (
	expiryInterval = 2 * time.Second
	// expiryReminder is how often the warning about one certificate is repeated.
	expiryReminder = 24 * time.Hour
)

// An expiryWatcher warns, in the log and in a metric, before an endpoint's client certificate or CA expires.
// It reads the registry and not the requests, so it also covers an endpoint that gets no events.
type expiryWatcher struct {
	registry *endpoint.Registry
	kind     endpoint.Kind
	log      *slog.Logger
	// first is the earliest expiry, or the zero time if no endpoint has a certificate. It is nil until the first check.
	first atomic.Pointer[time.Time]
	// warned has when each current warning was last logged.
	warned map[expiryWarning]time.Time
}

type expiryWarning struct{ endpoint, text string }

func newExpiryWatcher(deps Dependencies, kind endpoint.Kind) (*expiryWatcher, error) {
	w := &expiryWatcher{registry: deps.Registry, kind: kind, log: deps.Log}
	left, err := deps.Meter.Float64ObservableGauge("ledgerhook.certificate.left", metric.WithUnit("s"),
		metric.WithDescription("Time until the first client certificate or CA expires. It is negative once one has."))
	if err == nil {
		// The engines of a process share the gauge, and it keeps only the callback that it was first made with.
		_, err = deps.Meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
			if first := w.first.Load(); first != nil && !first.IsZero() {
				o.ObserveFloat64(left, time.Until(*first).Seconds(), metric.WithAttributes(attribute.String("kind", string(kind))))
			}
			return nil
		}, left)
	}
	if err != nil {
		return nil, fmt.Errorf("create the metric of certificates: %w", err)
	}
	return w, nil
}

func (w *expiryWatcher) run(ctx context.Context) {
	for {
		// The engine reports it if the registry cannot be read.
		if all, err := w.registry.Since(ctx, time.Now().Add(-expiryInterval)); err == nil {
			w.check(all.Records, time.Now())
		}
		if !backoff.Sleep(ctx, expiryInterval) {
			return
		}
	}
}

func (w *expiryWatcher) check(endpoints map[string]*endpoint.Endpoint, now time.Time) {
	var first time.Time
	warned := map[expiryWarning]time.Time{}
	for _, e := range endpoints {
		if e.Kind != w.kind || e.Auth.TLS == nil {
			continue
		}
		if expiry := e.Auth.TLS.FirstExpiry(); first.IsZero() || expiry.Before(first) {
			first = expiry
		}
		warning := expiryWarning{endpoint: e.ID, text: e.Auth.TLS.Warning(now)}
		if warning.text == "" {
			continue
		}
		warned[warning] = w.warned[warning]
		if now.Sub(warned[warning]) >= expiryReminder {
			warned[warning] = now
			w.log.Warn("a certificate must be renewed (logged once a day)", "endpoint", e.ID, "tenant", e.Tenant, "problem", warning.text)
		}
	}
	w.warned = warned
	w.first.Store(&first)
}
