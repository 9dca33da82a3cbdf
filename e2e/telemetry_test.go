package e2e

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/trace"
	metricspb "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	tracespb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	spanpb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const (
	traceID     = "0af7651916cd43dd8448eb211c80319c"
	callerSpan  = "b7ad6b7169203331"
	traceparent = "00-" + traceID + "-" + callerSpan + "-01"
)

// A collector takes OTLP over HTTP or gRPC.
type collector struct {
	tracespb.UnimplementedTraceServiceServer
	mu      sync.Mutex
	spans   map[string]*spanpb.Span
	metrics []string
}

type metricCollector struct {
	metricspb.UnimplementedMetricsServiceServer
	*collector
}

func (c *collector) Export(_ context.Context, r *tracespb.ExportTraceServiceRequest) (*tracespb.ExportTraceServiceResponse, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, resource := range r.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				c.spans[hex.EncodeToString(span.GetSpanId())] = span
			}
		}
	}
	return &tracespb.ExportTraceServiceResponse{}, nil
}

func (c metricCollector) Export(_ context.Context, r *metricspb.ExportMetricsServiceRequest) (*metricspb.ExportMetricsServiceResponse, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, resource := range r.GetResourceMetrics() {
		for _, scope := range resource.GetScopeMetrics() {
			for _, metric := range scope.GetMetrics() {
				c.metrics = append(c.metrics, metric.GetName())
			}
		}
	}
	return &metricspb.ExportMetricsServiceResponse{}, nil
}

func startCollector(t *testing.T, protocol string) (*collector, string) {
	t.Helper()
	c := &collector{spans: map[string]*spanpb.Span{}}
	if protocol == "grpc" {
		listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", testbed.Address(t))
		require.NoError(t, err)
		server := grpc.NewServer()
		tracespb.RegisterTraceServiceServer(server, c)
		metricspb.RegisterMetricsServiceServer(server, metricCollector{collector: c})
		go server.Serve(listener) //nolint:errcheck // it ends with Stop
		t.Cleanup(server.Stop)
		return c, "http://" + listener.Addr().String()
	}
	return c, testbed.NewReceiver(t, func(_ http.ResponseWriter, r testbed.Request) {
		var traces tracespb.ExportTraceServiceRequest
		var metrics metricspb.ExportMetricsServiceRequest
		if r.Path == "/v1/traces" && proto.Unmarshal([]byte(r.Body), &traces) == nil {
			_, _ = c.Export(t.Context(), &traces)
		} else if proto.Unmarshal([]byte(r.Body), &metrics) == nil {
			_, _ = metricCollector{collector: c}.Export(t.Context(), &metrics)
		}
	}).URL
}

// ancestry names the spans from the one that a receiver was told of up to the caller's.
func (c *collector) ancestry(r testbed.Request) (names []string, root string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	id := strings.Split(r.Header.Get("Traceparent"), "-")[2]
	for c.spans[id] != nil {
		names, id = append(names, c.spans[id].GetName()), hex.EncodeToString(c.spans[id].GetParentSpanId())
	}
	return names, id
}

func failFirstAttempt(w http.ResponseWriter, r testbed.Request) {
	if r.Attempt() == 1 {
		w.WriteHeader(http.StatusInternalServerError)
	}
}

func TestOneTraceRunsFromThePublisherThroughEachAttempt(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http/protobuf", "grpc"} {
		c, url := startCollector(t, protocol)
		receiver := testbed.NewReceiver(t, failFirstAttempt)
		a := serve(t, env{
			"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "10ms", "_OTEL_EXPORTER_OTLP_ENDPOINT": url, "_OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
		})
		a.emit("a.b", `"traced"`, "traceparent", traceparent)
		_, err := a.nats().Publish(t.Context(), "ledger.default.a.b", []byte(cloudEvent("1", "a.b", `"bare"`)))
		require.NoError(t, err)
		a.waitForState("global", attempt.Delivered, 2)
		a.stop()

		traced, bare := receiver.With("traced"), receiver.With("bare")
		assert.NotEqual(t, traced[0].Header.Get("Traceparent"), traced[1].Header.Get("Traceparent"))
		for _, request := range traced {
			names, root := c.ancestry(request)
			assert.Equal(t, []string{"attempt", "publish", "POST /v1/events"}, names)
			assert.Equal(t, callerSpan, root)
			assert.Contains(t, request.Header.Get("Traceparent"), traceID)
		}
		names, _ := c.ancestry(bare[1])
		assert.Equal(t, []string{"attempt", "attempt"}, names, "attempts share a trace even if the publisher had none")
		assert.Subset(t, c.metrics, []string{"ledgerhook.attempts", "ledgerhook.delivery.latency", "ledgerhook.ingested"})
	}
}

func TestWithoutACollectorTheTraceStillReachesTheReceiver(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	ctx := trace.ContextWithSpanContext(t.Context(), eventlog.ParseTrace(traceparent, "vendor=1"))
	_, err := a.publisher("").Publish(ctx, event.Event{Source: "test", ID: "1", Type: "a.b"})
	require.NoError(t, err)
	extension := `{"specversion":"1.0","source":"test","id":"2","type":"a.b","traceparent":"` + traceparent + `","tracestate":"vendor=1"}`
	require.Equal(t, http.StatusAccepted, a.call(http.MethodPost, "/v1/events", extension).status)
	for _, request := range receiver.Wait(2) {
		assert.Equal(t, traceparent, request.Header.Get("Traceparent"))
		assert.Equal(t, "vendor=1", request.Header.Get("Tracestate"))
	}

	a.waitUntilIdle("global")
	assert.InDelta(t, 2, a.metric(`ledgerhook_delivery_latency_seconds_count{kind="global"}`), 0)
	assert.InDelta(t, 1, a.metric(`ledgerhook_ingested_total{outcome="stored"}`), 0)
	for line := range strings.Lines(a.stderr.String()) {
		assert.True(t, json.Valid([]byte(line)), line)
	}
}
