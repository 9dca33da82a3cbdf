package capacity

import (
	"context"
	"errors"
	"fmt"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// Observe registers the gauges. They report the last measurement, so a scrape sends no request to NATS.
func (w *Watcher) Observe(meter metric.Meter) (metric.Registration, error) {
	days, noDays := meter.Float64ObservableGauge("ledgerhook.days_until_full",
		metric.WithDescription("The days until a store is full at the present rate, or 3650 if it never is."))
	fullness, noFullness := meter.Float64ObservableGauge("ledgerhook.store_fullness", metric.WithUnit("1"),
		metric.WithDescription("How much is used of a store's limit."))
	unknown, noUnknown := meter.Float64ObservableGauge("ledgerhook.forecast_unknown",
		metric.WithDescription("1 for a store that cannot be measured, and otherwise 0."))
	if err := errors.Join(noDays, noFullness, noUnknown); err != nil {
		return nil, fmt.Errorf("create metrics: %w", err)
	}
	return meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		outlook := w.Latest()
		if outlook.Problem != "" {
			o.ObserveFloat64(unknown, 1, metric.WithAttributes(attribute.String("store", "all")))
		}
		for _, s := range outlook.Stores {
			label := metric.WithAttributes(attribute.String("store", s.Name))
			if s.State == Unknown {
				o.ObserveFloat64(unknown, 1, label)
				continue
			}
			o.ObserveFloat64(unknown, 0, label)
			o.ObserveFloat64(days, s.Days(), label)
			o.ObserveFloat64(fullness, s.Fullness(), label)
		}
		return nil
	}, days, fullness, unknown)
}
