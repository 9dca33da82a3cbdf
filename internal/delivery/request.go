package delivery

import (
	"context"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/outbound"
)

// attempt makes one request and leaves its result in the task. Stopping does not
// interrupt it: the receiver might have acted, and would be sent the event again.
func (s *sender) attempt(t *task, target *resolved, entry *eventlog.Entry) {
	o := order{number: 1, schedule: target.Schedule, replay: t.replay}
	if t.replay != "" {
		o.cause = attempt.Replay
	}
	if t.retry != nil {
		o.number, o.free, o.cause = t.retry.Number, t.retry.Free, t.retry.Cause
	}
	if o.cause == attempt.Manual {
		o.schedule = nil
	} else {
		o.mayDisable = s.kind == endpoint.Webhook
	}
	result := s.send(context.Background(), target, entry, o)
	r := result.Record
	if t.msg.Data, t.record = nil, r; r.State == attempt.Waiting {
		r.Holding = !t.queued && target.endpoint.Subscription().Ordered
		t.next = &attempt.Retry{
			Sequence: r.Sequence, Stored: r.Stored, WebhookID: r.WebhookID, Tenant: r.Tenant, Type: r.Type, Cause: r.Cause, Replay: r.Replay,
			Number: r.Number + 1, Free: o.free, Due: r.Next, Trace: eventlog.Traceparent(result.span), Queue: result.queue,
		}
		if o.disables(result.Response) {
			t.next.Free++
		}
	}
	s.report(r, result.Response.Unavailable() || o.disables(result.Response))
}

// An order says which attempt a request is, and what follows if it fails.
type order struct {
	number, free int
	schedule     endpoint.Schedule
	cause        attempt.Cause
	replay       string
	mayDisable   bool
}

func (o order) disables(response outbound.Response) bool {
	return o.mayDisable && response.Status == http.StatusGone
}

// A Result is one request's response, with the record that is kept of it.
type Result struct {
	Record   *attempt.Record
	Response outbound.Response

	span  trace.SpanContext
	queue time.Duration
}

// send signs, posts, judges and measures one request. Every request goes through it.
func (e *Engine) send(ctx context.Context, target *resolved, entry *eventlog.Entry, o order) Result {
	ctx, span := e.tracer.Start(trace.ContextWithRemoteSpanContext(ctx, entry.Trace), "attempt", trace.WithSpanKind(trace.SpanKindClient))
	defer span.End()

	began := time.Now()
	header := requestHeader(ctx, target.Target, entry, o)
	body := target.Render(entry, header)
	target.Signer.Sign(header, body, began)
	response := e.client.Post(ctx, target.URL, header, body, target.Timeout)

	verdict := decide(response, o.number-o.free, o.schedule)
	if o.disables(response) {
		verdict = untilResumed()
	}
	record := &attempt.Record{
		Endpoint: target.endpoint.ID, Sequence: entry.Sequence, WebhookID: entry.WebhookID, Tenant: entry.Tenant, Type: entry.Event.Type,
		Cause: o.cause, Replay: o.replay, Number: o.number, Time: began.UTC(), Micros: time.Since(began).Microseconds(),
		Status: response.Status, Error: excerpt(target.redact, problem(response)), Answer: excerpt(target.redact, string(response.Body)),
		State: verdict.state,
	}
	if entry.Sequence != 0 {
		record.Stored = entry.Stored.UnixNano()
		record.Unowed = o.replay != "" && !target.endpoint.Owes(entry.Sequence, entry.Tenant, entry.Event.Type)
	}
	if verdict.state == attempt.Waiting {
		record.Next = time.Now().Add(verdict.wait).UTC()
	}
	e.metrics.attempted(ctx, record, entry)
	describe(span, target.Target, record)
	return Result{Record: record, Response: response, span: span.SpanContext(), queue: verdict.queue}
}

func requestHeader(ctx context.Context, target *Target, entry *eventlog.Entry, o order) http.Header {
	header := make(http.Header, 10+len(target.Header))
	header["User-Agent"] = []string{"Ledgerhook"}
	maps.Copy(header, target.Header)
	header["Content-Type"] = []string{"application/json"}
	header["Webhook-Id"] = []string{entry.WebhookID}
	header["X-Ledgerhook-Sequence"] = []string{strconv.FormatUint(entry.Sequence, 10)}
	header["X-Ledgerhook-Tenant"] = []string{entry.Tenant}
	header["X-Ledgerhook-Attempt"] = []string{strconv.Itoa(o.number)}
	switch o.cause {
	case attempt.Replay:
		header["X-Ledgerhook-Replay"] = []string{o.replay}
	case attempt.Test:
		header["X-Ledgerhook-Test"] = []string{"true"}
	}
	propagation.TraceContext{}.Inject(ctx, propagation.HeaderCarrier(header))
	return header
}

// problem says what a status alone does not.
func problem(response outbound.Response) string {
	switch {
	case response.Err != nil:
		return response.Err.Error()
	case response.Status/100 == 3:
		return "a redirect is not followed; use the final URL"
	default:
		return ""
	}
}

// excerpt is the start of a text, without the target's secrets.
func excerpt(redact *strings.Replacer, text string) string {
	if text == "" {
		return ""
	}
	text = redact.Replace(text)
	characters := 0
	for i := range text {
		if characters++; characters > attempt.AnswerLength {
			text = strings.Clone(text[:i])
			break
		}
	}
	return strings.ToValidUTF8(text, "\uFFFD")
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

// report tells the admission and the log. The attempt log has every attempt, so this
// one gets a sample of the failures, and every change of state.
func (s *sender) report(record *attempt.Record, unavailable bool) {
	if s.admission.observe(record.Sequence, unavailable) {
		if unavailable {
			s.log.Warn("endpoint is down; probing it", "status", record.Status, "error", record.Error)
		} else {
			s.log.Info("endpoint is up again")
		}
	}
	if record.State == attempt.Delivered {
		return
	}
	details := []any{
		"sequence", record.Sequence, "webhook_id", record.WebhookID, "attempt", record.Number,
		"status", record.Status, "error", record.Error,
	}
	if record.State == attempt.Failed {
		s.log.Warn("delivery failed: no attempts are left", details...)
		return
	}
	s.warnings.Do(func() { s.log.Warn("attempt failed; will retry (logged at most once a minute)", details...) })
}
