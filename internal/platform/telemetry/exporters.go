package telemetry

import (
	"context"
	"fmt"
	"os"

	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/exporters/stdout/stdoutmetric"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

// The contrib package autoexport does not serve here. It takes one exporter and not a list, fails on a name or a
// protocol that it does not know, and links the exporters for logs, which Ledgerhook does not use.

// newTraceExporter returns an exporter, which reads the other OTEL_ variables itself.
func newTraceExporter(ctx context.Context, to destination) (sdktrace.SpanExporter, error) {
	switch to.protocol {
	case toConsole:
		return stdouttrace.New(stdouttrace.WithWriter(os.Stdout))
	case overGRPC:
		return otlptracegrpc.New(ctx, withURL(to, otlptracegrpc.WithEndpointURL)...)
	case overHTTP:
		return otlptracehttp.New(ctx, append(withURL(to, otlptracehttp.WithEndpointURL), otlptracehttp.WithEncoding(otlptracehttp.EncodingProtobuf))...)
	case overJSON:
		return otlptracehttp.New(ctx, append(withURL(to, otlptracehttp.WithEndpointURL), otlptracehttp.WithEncoding(otlptracehttp.EncodingJSON))...)
	default:
		return nil, fmt.Errorf("traces cannot be sent over %s", to.protocol)
	}
}

// newMetricExporter is newTraceExporter for metrics.
func newMetricExporter(ctx context.Context, to destination) (sdkmetric.Exporter, error) {
	switch to.protocol {
	case toConsole:
		return stdoutmetric.New(stdoutmetric.WithWriter(os.Stdout))
	case overGRPC:
		return otlpmetricgrpc.New(ctx, withURL(to, otlpmetricgrpc.WithEndpointURL)...)
	case overHTTP:
		return otlpmetrichttp.New(ctx, withURL(to, otlpmetrichttp.WithEndpointURL)...)
	default:
		return nil, fmt.Errorf("metrics cannot be sent over %s", to.protocol)
	}
}

// withURL returns the option that sets the destination's URL, if it has one.
func withURL[Option any](to destination, option func(string) Option) []Option {
	if to.url == "" {
		return nil
	}
	return []Option{option(to.url)}
}
