package telemetry

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"strings"

	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

const (
	overGRPC = "grpc"
	overHTTP = "http/protobuf"
)

// newTraceExporter returns nil if traces are not to be exported.
func newTraceExporter(ctx context.Context) (sdktrace.SpanExporter, error) {
	switch protocol, err := protocolFor("TRACES"); protocol {
	case overGRPC:
		return otlptracegrpc.New(ctx)
	case overHTTP:
		return otlptracehttp.New(ctx)
	default:
		return nil, err
	}
}

// newMetricExporter returns nil if metrics are not to be exported.
func newMetricExporter(ctx context.Context) (sdkmetric.Exporter, error) {
	switch protocol, err := protocolFor("METRICS"); protocol {
	case overGRPC:
		return otlpmetricgrpc.New(ctx)
	case overHTTP:
		return otlpmetrichttp.New(ctx)
	default:
		return nil, err
	}
}

// protocolFor returns the protocol with which to export a signal ("TRACES" or "METRICS"), or "" if the signal is
// not to be exported. The exporters read the other OTEL_ variables themselves, from the process's environment.
func protocolFor(signal string) (string, error) {
	name, endpoint := lookup(signal, "ENDPOINT")
	if endpoint == "" || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") || os.Getenv("OTEL_"+signal+"_EXPORTER") == "none" {
		return "", nil
	}
	// Validate the endpoint here, because an exporter that cannot parse its endpoint falls back to localhost.
	if parsed, err := url.Parse(endpoint); err != nil || (parsed.Host == "" && parsed.Scheme != "unix") {
		return "", fmt.Errorf("%s: is not a URL such as http://collector:4318", name)
	}
	switch name, protocol := lookup(signal, "PROTOCOL"); protocol {
	case "":
		return overHTTP, nil
	case overGRPC, overHTTP:
		return protocol, nil
	default:
		return "", fmt.Errorf("%s: %.40q is neither %s nor %s", name, protocol, overGRPC, overHTTP)
	}
}

// lookup returns the name and value of the OTLP variable for a setting. The signal's own variable takes precedence
// over the one that is common to all signals.
func lookup(signal, setting string) (name, value string) {
	name = "OTEL_EXPORTER_OTLP_" + signal + "_" + setting
	if os.Getenv(name) == "" {
		name = "OTEL_EXPORTER_OTLP_" + setting
	}
	return name, os.Getenv(name)
}
