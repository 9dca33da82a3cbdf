// Package eventlog reads the log of events, and keeps the record of messages
// in it that could not be used.
package eventlog

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/platform/telemetry"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// BlnkSource is the source of an event that came from Blnk, by webhook or from its database.
const BlnkSource = "blnk"

// GenerationHeader marks an event that was read from a ledger's own database. Its
// value is a number that grows whenever the reader has had to start afresh, after
// which a balance's version may be lower than one that was published before.
const GenerationHeader = "Ledgerhook-Generation"

// An Entry is one valid event at its place in the log.
type Entry struct {
	Event     event.Event
	Sequence  uint64
	Stored    time.Time
	Tenant    string
	WebhookID string
	// Trace is the publisher's span, and is not valid if there was none.
	Trace trace.SpanContext
	// Generation is the value of GenerationHeader, or 0 if the message has none.
	Generation int64
	// BlnkBody is the event in Blnk's format, once it has been rendered. That format is the slowest to write, and the
	// endpoints that get an event at about the same time share its Entry.
	BlnkBody atomic.Pointer[[]byte]
}

// Read parses a message of the log. Its error is the reason to set the message aside.
func Read(msg *store.Message) (*Entry, error) {
	tenant, eventType := streams.SplitEventSubject(msg.Subject)
	if eventType == "" {
		return nil, fmt.Errorf("the subject %.120q is not ledger.<tenant>.<type>", msg.Subject)
	}
	if err := event.ValidateTenant(tenant); err != nil {
		return nil, err
	}
	e, err := parseMessage(msg.Header, msg.Data)
	if err != nil {
		return nil, fmt.Errorf("not a usable CloudEvent: %w", err)
	}
	if e.Type != eventType {
		return nil, fmt.Errorf("the event's type is %q, but its subject says %.120q", e.Type, eventType)
	}
	var generation int64
	if text := msg.Header.Get(GenerationHeader); text != "" {
		generation, _ = strconv.ParseInt(text, 10, 64) // a value that is not a number counts as 0
	}
	return &Entry{
		Generation: max(generation, 0),
		Event:      e,
		Sequence:   msg.Sequence,
		Stored:     msg.Time,
		Tenant:     tenant,
		WebhookID:  e.WebhookID(tenant),
		Trace:      traceOf(msg, e),
	}, nil
}

// Ref returns the store.Ref that identifies the entry's message in the log.
func (e *Entry) Ref() store.Ref { return store.NewRef(e.Sequence, e.Stored) }

// Time returns when the event happened. For an event without a time, it returns when the event was stored.
func (e *Entry) Time() time.Time {
	if e.Event.Time.IsZero() {
		return e.Stored
	}
	return e.Event.Time
}

// TransactionID returns the transaction_id of the event's data, or "".
func (e *Entry) TransactionID() string {
	id, _ := rawjson.Text(rawjson.Field(e.Event.Data, "transaction_id"))
	return id
}

// traceOf returns the trace context in the message's headers or, if they have no valid one, in the event's tracing
// extension.
func traceOf(msg *store.Message, e event.Event) trace.SpanContext {
	if found := TraceIn(msg.Header); found.IsValid() {
		return found
	}
	return TraceOf(e)
}

// TraceIn returns the trace context in headers, whose names may be in any case. It always reads W3C Trace Context,
// which Ledgerhook's own publishers write, and otherwise the headers that OTEL_PROPAGATORS chooses.
func TraceIn(header map[string][]string) trace.SpanContext {
	var parent, state string
	for name, values := range header {
		switch {
		case len(values) == 0:
		case strings.EqualFold(name, "traceparent"):
			parent = values[0]
		case strings.EqualFold(name, "tracestate"):
			state = values[0]
		}
	}
	if parent != "" || !telemetry.UsesOtherHeaders() {
		return ParseTrace(parent, state)
	}
	canonical := make(http.Header, len(header))
	for name, values := range header {
		canonical[http.CanonicalHeaderKey(name)] = values
	}
	return trace.SpanContextFromContext(telemetry.Extract(context.Background(), canonical))
}

// TraceOf returns the trace context in an event's tracing extension.
func TraceOf(e event.Event) trace.SpanContext {
	return ParseTrace(e.Extension("traceparent"), e.Extension("tracestate"))
}

// Traceparent formats span as a W3C traceparent value, which ParseTrace can read. It returns "" if span is not
// valid.
func Traceparent(span trace.SpanContext) string {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(trace.ContextWithSpanContext(context.Background(), span), carrier)
	return carrier["traceparent"]
}

// ParseTrace parses W3C traceparent and tracestate values. If parent cannot be parsed, the result's IsValid is
// false.
func ParseTrace(parent, state string) trace.SpanContext {
	if parent == "" {
		return trace.SpanContext{}
	}
	carrier := propagation.MapCarrier{"traceparent": parent, "tracestate": state}
	return trace.SpanContextFromContext(propagation.TraceContext{}.Extract(context.Background(), carrier))
}
