package telemetry

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// setVariables sets variables that are given as "NAME=value", without the prefix OTEL_.
func setVariables(t *testing.T, variables ...string) {
	t.Helper()
	for _, variable := range variables {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv("OTEL_"+name, value)
	}
}

// record starts telemetry, makes a span and a measurement, and stops it. It returns the log and the text of /metrics.
func record(t *testing.T) (log *logged, scraped string) {
	t.Helper()
	log = new(logged)
	NewLogger(LogConfig{}, log)
	signals, err := New(t.Context(), "ledgerhook", "1")
	require.NoError(t, err)
	_, span := signals.Traces.Tracer("test").Start(t.Context(), "a-span")
	span.End()
	counter, err := signals.Meter.Int64Counter("counted")
	require.NoError(t, err)
	counter.Add(t.Context(), 1)
	response := httptest.NewRecorder()
	signals.Metrics.ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	require.Contains(t, response.Body.String(), "counted_total 1")
	require.NoError(t, signals.Shutdown(t.Context()))
	log.requireClean(t)
	return log, response.Body.String()
}

func TestTheStandardVariablesChooseWhatIsExported(t *testing.T) {
	const both = "/v1/metrics /v1/traces"
	for _, c := range []struct{ variables, paths, warning string }{
		{"", both, ""},
		{"SDK_DISABLED=TRUE", "", ""},
		{"METRICS_EXPORTER=prometheus", "/v1/traces", ""},
		{"METRICS_EXPORTER=Prometheus,OTLP, TRACES_EXPORTER=None", "/v1/metrics", ""},
		{"TRACES_EXPORTER=zipkin", "/v1/metrics", "zipkin is left out"},
		{"TRACES_SAMPLER=always_off", "/v1/metrics", ""},
		{"TRACES_SAMPLER=xray", both, "unsupported sampler"},
		{"EXPORTER_OTLP_PROTOCOL=http/json", both, "metrics cannot be sent over http/json"},
		{"EXPORTER_OTLP_PROTOCOL=http", both, "OTEL_EXPORTER_OTLP_PROTOCOL"},
		{"EXPORTER_OTLP_ENDPOINT=ADDRESS EXPORTER_OTLP_INSECURE=true", both, "*"},
		{"EXPORTER_OTLP_TRACES_ENDPOINT=http://ADDRESS/own", "/own /v1/metrics", ""},
		{"EXPORTER_OTLP_HEADERS=a=b," + secret, both, "parse headers"},
		{"METRIC_EXPORT_INTERVAL=1m", both, "OTEL_METRIC_EXPORT_INTERVAL"},
		{"RESOURCE_ATTRIBUTES=a=b,", both, "OTEL_RESOURCE_ATTRIBUTES"},
		{"RESOURCE_ATTRIBUTES=a=%ff,=b,c=100%", both, "percent-encoding"},
		{"LOGS_EXPORTER=otlp", both, "OTEL_LOGS_EXPORTER"},
		{"LOGS_EXPORTER=none PROPAGATORS=tracecontext,baggage,b3", both, ""},
		{"PROPAGATORS=datadog", both, "datadog"},
		{"CONFIG_FILE=otel.yaml", both, "OTEL_CONFIG_FILE"},
	} {
		t.Run(c.variables, func(t *testing.T) {
			collector := testbed.NewReceiver(t, nil)
			setVariables(t, "EXPORTER_OTLP_ENDPOINT="+collector.URL)
			setVariables(t, strings.Fields(strings.ReplaceAll(c.variables, "ADDRESS", strings.TrimPrefix(collector.URL, "http://")))...)
			log, _ := record(t)
			paths := map[string]bool{}
			for _, request := range collector.Requests() {
				paths[request.Path] = true
				assert.Contains(t, request.Body, "service.instance.id")
				if c.variables == "EXPORTER_OTLP_PROTOCOL=http/json" && request.Path == "/v1/traces" {
					assert.Equal(t, "application/json", request.Header.Get("Content-Type"))
				}
			}
			assert.Equal(t, c.paths, strings.Join(slices.Sorted(maps.Keys(paths)), " "))
			switch c.warning {
			case "":
				assert.Empty(t, log.String())
			case "*": // the exporter may say that it cannot parse what it is then given as an option
			default:
				assert.Contains(t, log.String(), c.warning)
			}
		})
	}
}

func TestTheGoodResourceAttributesAreKept(t *testing.T) {
	setVariables(t, "RESOURCE_ATTRIBUTES=deployment.environment=prod,oops,service.instance.id=pod-1,", "SERVICE_NAME=hooks", "SDK_DISABLED=true")
	_, scraped := record(t)
	assert.Regexp(t, `target_info\{deployment_environment="prod",.*service_instance_id="pod-1",service_name="hooks"`, scraped)
}

func TestWhereOTLPGoes(t *testing.T) {
	for variables, want := range map[string][]destination{
		"":                     nil,
		"TRACES_EXPORTER=otlp": {{protocol: overHTTP}},
		"EXPORTER_OTLP_ENDPOINT=collector:4317 EXPORTER_OTLP_PROTOCOL=GRPC": {{protocol: overGRPC, url: "https://collector:4317"}},
		"EXPORTER_OTLP_TRACES_ENDPOINT=collector:4318/in":                   {{protocol: overHTTP, url: "https://collector:4318/in"}},
	} {
		t.Run(variables, func(t *testing.T) {
			setVariables(t, strings.Fields(variables)...)
			got, err := environment{}.destinations(traces)
			require.NoError(t, err)
			assert.Equal(t, want, got)
		})
	}
	setVariables(t, "EXPORTER_OTLP_ENDPOINT=collector")
	_, err := New(t.Context(), "ledgerhook", "1")
	require.ErrorContains(t, err, "OTEL_EXPORTER_OTLP_ENDPOINT: is neither a URL")
}

func TestTheConsoleExporterWritesToStandardOutput(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
	require.NoError(t, err)
	defer file.Close()
	stdout := os.Stdout
	os.Stdout = file
	defer func() { os.Stdout = stdout }()
	setVariables(t, "TRACES_EXPORTER=console", "METRICS_EXPORTER=console")
	record(t)
	written, err := os.ReadFile(file.Name())
	require.NoError(t, err)
	assert.Contains(t, string(written), `"a-span"`)
	assert.Contains(t, string(written), `"counted"`)
}

func TestThePrometheusExporterListensWhereItIsTold(t *testing.T) {
	address := testbed.Address(t)
	host, port, _ := strings.Cut(address, ":")
	setVariables(t, "METRICS_EXPORTER=prometheus", "EXPORTER_PROMETHEUS_HOST="+host, "EXPORTER_PROMETHEUS_PORT="+port)
	signals, err := New(t.Context(), "ledgerhook", "1")
	require.NoError(t, err)
	require.NoError(t, get(t, "http://"+address+"/metrics"))
	log, _ := record(t)
	assert.Contains(t, log.String(), "OTEL_EXPORTER_PROMETHEUS_PORT", "the port is taken")
	require.NoError(t, signals.Shutdown(t.Context()))
}

func TestThePropagatorsAreThoseThatAreNamed(t *testing.T) {
	ctx := trace.ContextWithSpanContext(t.Context(), trace.NewSpanContext(trace.SpanContextConfig{TraceID: trace.TraceID{1}, SpanID: trace.SpanID{2}}))
	for names, want := range map[string][]string{
		"": {"traceparent"}, "unknown": {"traceparent"}, "none": nil, "B3, tracecontext,": {"b3", "traceparent"}, "jaeger,unknown": {"uber-trace-id"},
	} {
		t.Setenv(propagatorsVariable, names)
		chosen, _ := newPropagator()
		carrier := propagation.MapCarrier{}
		chosen.Inject(ctx, carrier)
		assert.ElementsMatch(t, want, carrier.Keys(), names)
	}

	t.Setenv(propagatorsVariable, "b3,baggage")
	ctx = Extract(t.Context(), http.Header{"B3": {"0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-1"}, "Baggage": {"user=1"}})
	assert.Equal(t, "b7ad6b7169203331", trace.SpanContextFromContext(ctx).SpanID().String())
	assert.Zero(t, baggage.FromContext(ctx).Len())
	untraced := http.Header{}
	Inject(t.Context(), untraced)
	assert.Empty(t, untraced)
}
