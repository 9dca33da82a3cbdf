// Package telemetry sets up logs, traces and metrics. It follows the standard
// OTEL_ variables, and sends nothing anywhere unless one names an endpoint.
package telemetry

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"
)

// Telemetry is one process's traces and metrics.
type Telemetry struct {
	// Traces passes a publisher's trace context on even when it records nothing.
	Traces trace.TracerProvider
	Meter  metric.Meter
	// Metrics serves the meter's instruments, and Go's own, to Prometheus.
	Metrics http.Handler

	shutdown []func(context.Context) error
}

// New sets up telemetry for a service. OTEL_SERVICE_NAME overrides its name.
func New(ctx context.Context, service, version string) (*Telemetry, error) {
	about, err := resource.New(ctx,
		resource.WithAttributes(attribute.String("service.name", service), attribute.String("service.version", version)),
		resource.WithTelemetrySDK(), resource.WithHost(), resource.WithFromEnv())
	if err != nil {
		return nil, fmt.Errorf("OTEL_RESOURCE_ATTRIBUTES: %w", err)
	}
	t := &Telemetry{Traces: noop.NewTracerProvider()}
	if err := t.startMetrics(ctx, about); err != nil {
		return nil, err
	}
	exporter, err := newTraceExporter(ctx)
	if err != nil {
		return nil, errors.Join(err, t.Shutdown(ctx))
	}
	if exporter != nil {
		provider := sdktrace.NewTracerProvider(sdktrace.WithResource(about), sdktrace.WithBatcher(exporter))
		t.Traces, t.shutdown = provider, append(t.shutdown, provider.Shutdown)
	}
	return t, nil
}

func (t *Telemetry) startMetrics(ctx context.Context, about *resource.Resource) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	scraped, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo())
	if err != nil {
		return fmt.Errorf("set up /metrics: %w", err)
	}
	options := []sdkmetric.Option{sdkmetric.WithResource(about), sdkmetric.WithReader(scraped)}
	exporter, err := newMetricExporter(ctx)
	if err != nil {
		return err
	}
	if exporter != nil {
		options = append(options, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter)))
	}
	provider := sdkmetric.NewMeterProvider(options...)
	t.Meter, t.shutdown = provider.Meter("ledgerhook"), append(t.shutdown, provider.Shutdown)
	t.Metrics = promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
	return nil
}

// Shutdown exports what is buffered, until ctx ends.
func (t *Telemetry) Shutdown(ctx context.Context) error {
	errs := make(chan error, len(t.shutdown))
	for _, shutdown := range t.shutdown {
		go func() { errs <- shutdown(ctx) }()
	}
	var err error
	for range t.shutdown {
		err = errors.Join(err, <-errs)
	}
	return err
}
