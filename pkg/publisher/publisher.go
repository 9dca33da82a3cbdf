// Package publisher puts events into Ledgerhook's log over NATS.
//
// A call that returns no error has had the log's acknowledgement. One that
// returns an error may or may not have stored its events: call it again with
// the same ones, and the log keeps a single copy of each.
package publisher

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// ErrFull is wrapped by the error for events that the log has no room for.
// They are not retried, and no older event is removed for them.
var ErrFull = streams.ErrFull

// ErrAboveMaxPayload is wrapped by the error for an event that, with its headers, is larger than the NATS server's
// max_payload. Nothing of the call is stored, and calling again does not help.
var ErrAboveMaxPayload = nats.ErrMaxPayload

// Config sets up a Publisher. Its zero value is ready to use.
type Config struct {
	// Tenant owns the events. The default is event.DefaultTenant.
	Tenant string
	// Timeout bounds a call, retries included, unless its context ends sooner.
	// The default is 30s.
	Timeout time.Duration
	// TracerProvider makes the publishing spans. The default is the global one.
	TracerProvider trace.TracerProvider
}

// A Publisher publishes one tenant's events. It is safe for concurrent use.
type Publisher struct {
	groups  *grouper
	js      jetstream.JetStream
	tenant  string
	timeout time.Duration
	tracer  trace.Tracer
}

// A Receipt is the log's acknowledgement of one event.
type Receipt struct {
	// ID is the ID of the event that was published.
	ID string `json:"id"`
	// Sequence is the event's place in the log, or 0 if it was not acknowledged.
	Sequence uint64 `json:"sequence"`
	// Duplicate reports that the log had the event already, at Sequence, and
	// kept that copy. The first copy may be from an earlier try of the same call.
	Duplicate bool `json:"duplicate"`
}

// New returns a Publisher on the connection, which stays the caller's to close.
// Connect with nats.MaxReconnects(-1), or the client gives up during a long outage.
// It needs no JetStream domain, because it uses only the subjects of events, which cross leaf nodes as they are.
func New(nc *nats.Conn, config Config) (*Publisher, error) {
	js, err := jetstream.New(nc)
	if err != nil {
		return nil, fmt.Errorf("open JetStream: %w", err)
	}
	if config.Tenant == "" {
		config.Tenant = event.DefaultTenant
	}
	if config.Timeout <= 0 {
		config.Timeout = 30 * time.Second
	}
	if config.TracerProvider == nil {
		config.TracerProvider = otel.GetTracerProvider()
	}
	p := &Publisher{js: js, groups: &grouper{js: js}, timeout: config.Timeout, tracer: config.TracerProvider.Tracer("ledgerhook/publisher")}
	return p.ForTenant(config.Tenant)
}

// ForTenant returns a Publisher like p for another tenant. It is cheap.
func (p *Publisher) ForTenant(tenant string) (*Publisher, error) {
	if err := event.ValidateTenant(tenant); err != nil {
		return nil, err
	}
	other := *p
	other.tenant = tenant
	return &other, nil
}

// Publish stores one event, and retries while NATS is unavailable. The trace in ctx goes with the event to every
// receiver. Concurrent calls share disk syncs.
func (p *Publisher) Publish(ctx context.Context, e event.Event) (Receipt, error) {
	receipts, err := p.PublishBatch(ctx, []event.Event{e})
	return receipts[0], err
}

// PublishBatch stores events in order, with far fewer disk syncs than Publish would need. If one event is invalid
// or too large, none is sent. It returns a Receipt for each event even when it returns an error. In that case, the events whose
// Receipt has a Sequence are known to be stored.
func (p *Publisher) PublishBatch(ctx context.Context, events []event.Event) ([]Receipt, error) {
	ctx, span := p.tracer.Start(ctx, "publish", trace.WithSpanKind(trace.SpanKindProducer))
	defer span.End()
	if span.IsRecording() {
		span.SetAttributes(
			attribute.String("messaging.system", "nats"),
			attribute.Int("messaging.batch.message_count", len(events)),
			attribute.String("ledgerhook.tenant", p.tenant),
		)
	}
	receipts := make([]Receipt, len(events))
	for i, e := range events {
		receipts[i].ID = e.ID
	}
	err := p.publish(ctx, events, receipts)
	if err != nil {
		span.SetStatus(codes.Error, err.Error())
	}
	return receipts, err
}

func (p *Publisher) publish(ctx context.Context, events []event.Event, receipts []Receipt) error {
	msgs := make([]*nats.Msg, len(events))
	for i, e := range events {
		msg, err := p.message(ctx, e)
		if err != nil {
			if len(events) > 1 {
				err = fmt.Errorf("events[%d]: %w", i, err)
			}
			return err
		}
		msgs[i] = msg
	}

	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	acks, err := p.groups.append(ctx, msgs)
	for i, ack := range acks {
		receipts[i].Sequence, receipts[i].Duplicate = ack.Sequence, ack.Duplicate
	}
	if err != nil {
		return fmt.Errorf("publish: %w", err)
	}
	return nil
}

// message returns the message for an event, or an error if the event is invalid or too large for the server.
func (p *Publisher) message(ctx context.Context, e event.Event) (*nats.Msg, error) {
	body, err := e.MarshalJSON()
	if err != nil {
		return nil, err
	}
	header := traceHeader(ctx)
	header.Set(jetstream.MsgIDHeader, e.WebhookID(p.tenant))
	msg := &nats.Msg{Subject: streams.EventSubject(p.tenant, e.Type), Header: header, Data: body}
	// The limit is 0 until the connection has reached a server.
	size, limit := int64(msg.Size()-len(msg.Subject)), p.js.Conn().MaxPayload()
	if limit > 0 && size > limit {
		return nil, fmt.Errorf("%w: the event has %d bytes with its headers, and the NATS server's max_payload is %d", ErrAboveMaxPayload, size, limit)
	}
	return msg, nil
}

// traceHeader returns a new header with the trace context of ctx, if it has any.
func traceHeader(ctx context.Context) nats.Header {
	header := nats.Header{}
	if trace.SpanContextFromContext(ctx).IsValid() {
		carrier := propagation.MapCarrier{}
		propagation.TraceContext{}.Inject(ctx, carrier)
		for name, value := range carrier {
			header.Set(name, value)
		}
	}
	return header
}
