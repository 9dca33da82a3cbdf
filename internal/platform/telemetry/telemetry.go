// Package telemetry sets up logs, traces and metrics. It follows the standard
// OTEL_ variables, and sends nothing anywhere unless one names an endpoint or an exporter.
package telemetry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/exemplar"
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

// New sets up telemetry for a service. OTEL_SERVICE_NAME overrides its name. Warnings about the OTEL_ variables go
// to the logger of NewLogger.
func New(ctx context.Context, service, version string) (*Telemetry, error) {
	return start(ctx, environment{log: slog.Default()}, service, version)
}

func start(ctx context.Context, env environment, service, version string) (*Telemetry, error) {
	traceTo, err := env.destinations(traces)
	if err != nil {
		return nil, err
	}
	metricsTo, err := env.destinations(metrics)
	if err != nil {
		return nil, err
	}
	env.reportUnsupported()
	about := describe(ctx, env, service, version)
	t := &Telemetry{Traces: noop.NewTracerProvider()}
	if err := t.startMetrics(ctx, env, about, metricsTo, len(traceTo) > 0); err != nil {
		return nil, err
	}
	t.startTraces(ctx, env, about, traceTo)
	return t, nil
}

// describe returns the resource. Without a service.instance.id, a collector would mix up the counters of replicas.
func describe(ctx context.Context, env environment, service, version string) *resource.Resource {
	about, err := resource.New(ctx, resource.WithAttributes(
		attribute.String("service.name", service),
		attribute.String("service.version", version),
		attribute.String("service.instance.id", uuid.NewString()),
	), resource.WithTelemetrySDK(), resource.WithHost(), resource.WithFromEnv())
	if errors.Is(err, resource.ErrPartialResource) {
		env.ignore("OTEL_RESOURCE_ATTRIBUTES", "an item that is not key=value is left out")
	} else if err != nil {
		env.log.Warn("telemetry describes this process only in part", "error", err)
	}
	// Prometheus and OTLP both refuse everything that comes with a text which is not UTF-8.
	attributes := about.Attributes()
	for i, a := range attributes {
		if a.Value.Type() == attribute.STRING {
			attributes[i] = attribute.String(strings.ToValidUTF8(string(a.Key), "_"), strings.ToValidUTF8(a.Value.AsString(), "\uFFFD"))
		}
	}
	return resource.NewWithAttributes(about.SchemaURL(), attributes...)
}

func (t *Telemetry) startTraces(ctx context.Context, env environment, about *resource.Resource, destinations []destination) {
	var options []sdktrace.TracerProviderOption
	for _, to := range destinations {
		exporter, err := newTraceExporter(ctx, to)
		if err != nil {
			env.log.Warn("traces are not exported; check the OTEL_EXPORTER_OTLP_ variables", "error", err)
			continue
		}
		options = append(options, sdktrace.WithBatcher(exporter))
	}
	if len(options) > 0 {
		provider := sdktrace.NewTracerProvider(append(options, sdktrace.WithResource(about))...)
		t.Traces, t.shutdown = provider, append(t.shutdown, provider.Shutdown)
	}
}

func (t *Telemetry) startMetrics(ctx context.Context, env environment, about *resource.Resource, destinations []destination, tracing bool) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	scraped, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo())
	if err != nil {
		return fmt.Errorf("set up /metrics: %w", err)
	}
	options := []sdkmetric.Option{sdkmetric.WithResource(about), sdkmetric.WithReader(scraped)}
	if !tracing {
		// An exemplar links a measurement to a trace, and looking for one costs every delivery some time.
		options = append(options, sdkmetric.WithExemplarFilter(exemplar.AlwaysOffFilter))
	}
	for _, to := range destinations {
		exporter, err := newMetricExporter(ctx, to)
		if err != nil {
			env.log.Warn("metrics are not exported; check the OTEL_EXPORTER_OTLP_ variables", "error", err)
			continue
		}
		options = append(options, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter)))
	}
	provider := sdkmetric.NewMeterProvider(options...)
	t.Meter, t.shutdown = provider.Meter("ledgerhook"), append(t.shutdown, provider.Shutdown)
	t.Metrics = promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
	t.serveMetrics(ctx, env)
	return nil
}

// serveMetrics serves /metrics on the address that the variables of the Prometheus exporter give, if they give one.
func (t *Telemetry) serveMetrics(ctx context.Context, env environment) {
	address := prometheusAddress()
	if address == "" {
		return
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		env.ignore("OTEL_EXPORTER_PROMETHEUS_PORT", err.Error()+"; /metrics is served only on LEDGERHOOK_HEALTH_ADDR")
		return
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", t.Metrics)
	server := &http.Server{Handler: mux, ReadTimeout: 5 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			env.log.Error("the HTTP server has stopped", "address", address, "error", err)
		}
	}()
	t.shutdown = append(t.shutdown, server.Shutdown)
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
