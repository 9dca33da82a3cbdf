package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/platform/telemetry"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

// publishTimeout is longer than a change of leader in NATS, and shorter than most callers' own timeouts.
const publishTimeout = 8 * time.Second

// A logWriter stores the events of a request.
type logWriter struct {
	process   *process.Process
	publisher *publisher.Publisher
	events    *store.Stream
	tracer    trace.Tracer
	fault     *backoff.Fault

	count                      metric.Int64Counter
	stored, duplicate, refused metric.AddOption
}

func newLogWriter(p *process.Process) (*logWriter, error) {
	pub, err := publisher.New(p.JetStream.Conn(), publisher.Config{Timeout: publishTimeout, TracerProvider: p.Traces})
	if err != nil {
		return nil, err
	}
	count, err := p.Meter.Int64Counter("ledgerhook.ingested", metric.WithDescription("Valid events received over HTTP, by what the log did with them."))
	if err != nil {
		return nil, fmt.Errorf("create metric: %w", err)
	}
	outcome := func(name string) metric.AddOption {
		option := metric.WithAttributeSet(attribute.NewSet(attribute.String("outcome", name)))
		count.Add(context.Background(), 0, option)
		return option
	}
	return &logWriter{
		process: p, publisher: pub, events: store.NewStream(p.JetStream, streams.Log),
		tracer: p.Traces.Tracer("ledgerhook/api"), fault: backoff.NewFault(p.Log, "store events"),
		count: count, stored: outcome("stored"), duplicate: outcome("duplicate"), refused: outcome("refused"),
	}, nil
}

func (l *logWriter) write(r *http.Request, tenant string, events []event.Event) ([]publisher.Receipt, error) {
	ctx := telemetry.Extract(r.Context(), r.Header)
	if !trace.SpanContextFromContext(ctx).IsValid() && len(events) == 1 {
		ctx = trace.ContextWithRemoteSpanContext(ctx, eventlog.TraceOf(events[0]))
	}
	ctx, span := l.tracer.Start(ctx, r.Pattern, trace.WithSpanKind(trace.SpanKindServer))
	defer span.End()

	receipts, err := l.publish(ctx, r.Header, tenant, events)
	var stored, duplicate int64
	for _, receipt := range receipts {
		if receipt.Duplicate {
			duplicate++
		} else if receipt.Sequence != 0 {
			stored++
		}
	}
	l.add(ctx, stored, l.stored)
	l.add(ctx, duplicate, l.duplicate)
	l.add(ctx, int64(len(events))-stored-duplicate, l.refused)
	if err != nil {
		span.SetStatus(codes.Error, err.Error())
	}
	return receipts, err
}

func (l *logWriter) add(ctx context.Context, n int64, outcome metric.AddOption) {
	if n > 0 {
		l.count.Add(ctx, n, outcome)
	}
}

func (l *logWriter) publish(ctx context.Context, header http.Header, tenant string, events []event.Event) ([]publisher.Receipt, error) {
	if err := cmp.Or(l.process.Writable(), l.process.Available()); err != nil {
		return nil, unavailable(fmt.Errorf("nothing was stored: %w", err))
	}
	if len(events) == 1 && l.isOwnDelivery(ctx, header, tenant, events[0]) {
		return nil, refuse(http.StatusLoopDetected, "this is a delivery of this Ledgerhook's own; point the endpoint at a receiver")
	}
	pub, err := l.publisher.ForTenant(tenant)
	if err != nil {
		return nil, err
	}
	receipts, err := pub.PublishBatch(ctx, events)
	if errors.Is(err, publisher.ErrAboveMaxPayload) {
		return receipts, refuse(http.StatusRequestEntityTooLarge, "%v; nothing was stored", err)
	}
	if ctx.Err() == nil {
		l.fault.Report(err)
	}
	if err != nil {
		if broker.IsDiskFull(err) {
			err = broker.ErrDiskFull
		}
		return receipts, notStored(receipts, cmp.Or(l.process.Writable(), err))
	}
	return receipts, nil
}

// isOwnDelivery reports whether the request is one of this installation's own deliveries, so that storing its
// event would start an endless loop. A CloudEvent that comes back unchanged does not count, because the log treats
// it as a duplicate.
func (l *logWriter) isOwnDelivery(ctx context.Context, header http.Header, tenant string, e event.Event) bool {
	id := header.Get("Webhook-Id")
	if id == "" || (id == e.WebhookID(tenant) && header.Get("Content-Type") == event.ContentType) {
		return false
	}
	sequence, err := strconv.ParseUint(header.Get("X-Ledgerhook-Sequence"), 10, 64)
	if err != nil {
		return false
	}
	msg, err := l.events.Get(ctx, sequence)
	if err != nil {
		return false
	}
	entry, err := eventlog.Read(msg)
	return err == nil && entry.WebhookID == id
}

func notStored(receipts []publisher.Receipt, err error) *problem {
	p := unavailable(err)
	if errors.Is(err, publisher.ErrFull) {
		p = refuse(http.StatusInsufficientStorage, "%v; raise LEDGERHOOK_MAX_BYTES or the server's limit, and send the request again", err)
	}
	var open []client.FieldProblem
	for i, receipt := range receipts {
		if receipt.Sequence == 0 {
			open = append(open, client.FieldProblem{Field: fmt.Sprintf("[%d]", i), Message: "was not acknowledged"})
		}
	}
	if len(open) < len(receipts) {
		p.Message += fmt.Sprintf(" with the %d events listed in errors: the others are stored", len(open))
		p.Errors = open
	}
	return p
}
