package delivery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"runtime/debug"
	"slices"
	"strconv"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/telemetry"
)

// A Transport makes the requests. *outbound.Client is the real one, and the simulation has another.
type Transport interface {
	// Post returns within the request's timeout. It reports every failure in the Response.
	Post(ctx context.Context, request outbound.Request) outbound.Response
	// Close is called when the engine has stopped.
	Close()
}

// A requester signs, posts, judges and measures requests. Every request goes through it.
type requester struct {
	transport Transport
	tracer    trace.Tracer
	metrics   *metrics
	log       *slog.Logger
	shared    sharedIDs
}

// A plan says which attempt a request is, and what follows if it fails.
type plan struct {
	// number counts the delivery's attempts from 1. free is how many of the earlier ones used no step of the schedule.
	number, free int
	schedule     endpoint.Schedule
	cause        attempt.Cause
	replay       string
	// mayDisable is set if a 410 Gone disables the endpoint.
	mayDisable bool
}

// A Result is one request's response, with the record that is kept of it.
type Result struct {
	Record   *attempt.Record
	Response outbound.Response

	span    trace.SpanContext
	verdict verdict
}

func (r *requester) send(ctx context.Context, target *resolved, entry *eventlog.Entry, p plan) Result {
	ctx, span := r.tracer.Start(trace.ContextWithRemoteSpanContext(ctx, entry.Trace), "attempt", trace.WithSpanKind(trace.SpanKindClient))
	defer span.End()

	began := time.Now()
	response := r.post(ctx, target, entry, p)
	v := decide(response, p)
	record := &attempt.Record{
		Endpoint: target.endpoint.ID, Sequence: entry.Sequence, WebhookID: entry.WebhookID, Tenant: entry.Tenant, Type: entry.Event.Type,
		Cause: p.cause, Replay: p.replay, Number: p.number, Time: began.UTC(), Micros: time.Since(began).Microseconds(),
		State: v.state,
	}
	noteResponse(record, response, target.redact)
	if entry.Sequence != 0 {
		record.Stored = entry.Ref().Stored
		record.Unowed = p.replay != "" && !target.endpoint.Owes(entry.Sequence, entry.Tenant, entry.Event.Type)
	}
	if v.state == attempt.Waiting {
		record.Next = time.Now().Add(v.wait).UTC()
	}
	r.metrics.attempted(ctx, record, entry)
	r.shared.check(r.log, target.endpoint, entry)
	describe(span, target.Target, record)
	return Result{Record: record, Response: response, span: span.SpanContext(), verdict: v}
}

var errInternal = errors.New("an internal error in Ledgerhook; its log has the details")

// post turns a panic into a failed attempt, so that one event cannot end the deliveries of every tenant.
func (r *requester) post(ctx context.Context, target *resolved, entry *eventlog.Entry, p plan) (response outbound.Response) {
	defer func() {
		if cause := recover(); cause != nil {
			r.log.Error("a bug has failed one attempt; please report it", "endpoint", target.endpoint.ID, "sequence", entry.Sequence,
				"error", target.redact.Replace(fmt.Sprint(cause)), "stack", string(debug.Stack()))
			response = outbound.Response{Err: errInternal}
		}
	}()
	header := requestHeader(ctx, target.Target, entry, p)
	body := target.Render(entry, header)
	target.Signer.Sign(header, body, time.Now())
	return r.transport.Post(ctx, outbound.Request{URL: target.URL, Header: header, Body: body, Timeout: target.Timeout, Credentials: target.Credentials})
}

func requestHeader(ctx context.Context, target *Target, entry *eventlog.Entry, p plan) http.Header {
	header := make(http.Header, 10+len(target.Header))
	values := make([]string, 0, 6) // the values share one allocation
	set := func(name, value string) {
		values = append(values, value)
		header[name] = slices.Clip(values[len(values)-1:])
	}
	set("User-Agent", "Ledgerhook")
	maps.Copy(header, target.Header)
	set("Content-Type", "application/json")
	set("Webhook-Id", entry.WebhookID)
	set("X-Ledgerhook-Sequence", strconv.FormatUint(entry.Sequence, 10))
	set("X-Ledgerhook-Tenant", entry.Tenant)
	set("X-Ledgerhook-Attempt", strconv.Itoa(p.number))
	switch p.cause {
	case attempt.Replay:
		set("X-Ledgerhook-Replay", p.replay)
	case attempt.Test:
		set("X-Ledgerhook-Test", "true")
	}
	telemetry.Inject(ctx, header)
	return header
}

func describe(span trace.Span, target *Target, record *attempt.Record) {
	if !span.IsRecording() {
		return
	}
	span.SetAttributes(
		attribute.String("http.request.method", http.MethodPost),
		attribute.String("server.address", target.URL.Hostname()),
		attribute.String("ledgerhook.endpoint", record.Endpoint),
		attribute.String("ledgerhook.tenant", record.Tenant),
		attribute.String("ledgerhook.event.type", record.Type),
		attribute.String("ledgerhook.webhook_id", record.WebhookID),
		attribute.Int64("ledgerhook.sequence", int64(record.Sequence)), //nolint:gosec // far below 2^63
		attribute.Int("ledgerhook.attempt", record.Number),
		attribute.String("ledgerhook.state", string(record.State)),
	)
	if record.Status != 0 {
		span.SetAttributes(attribute.Int("http.response.status_code", record.Status))
	}
	if record.State != attempt.Delivered {
		span.SetStatus(codes.Error, record.Error)
	}
}
