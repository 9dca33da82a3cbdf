package delivery

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
)

// metrics are labelled by the kind of endpoint and never by its id or tenant,
// so their number does not grow with the endpoints.
type metrics struct {
	attempts, expiries, slowdowns metric.Int64Counter
	duration, latency             metric.Float64Histogram

	// These are slices already, so that a measurement allocates nothing.
	kind    []metric.RecordOption
	byState map[attempt.State][]metric.AddOption
	byKind  metric.AddOption
	byLimit map[limit]metric.AddOption
}

func newMetrics(meter metric.Meter, kind endpoint.Kind) (*metrics, error) {
	label := attribute.String("kind", string(kind))
	byKind := metric.WithAttributeSet(attribute.NewSet(label))
	m := &metrics{kind: []metric.RecordOption{byKind}, byKind: byKind, byState: map[attempt.State][]metric.AddOption{}}
	var errs [5]error
	m.attempts, errs[0] = meter.Int64Counter("ledgerhook.attempts",
		metric.WithDescription("Requests made, by the state in which they left their delivery."))
	m.expiries, errs[1] = meter.Int64Counter("ledgerhook.expired",
		metric.WithDescription("Retries that found their event removed by retention."))
	m.duration, errs[2] = meter.Float64Histogram("ledgerhook.attempt.duration", metric.WithUnit("s"),
		metric.WithDescription("How long a request took."),
		metric.WithExplicitBucketBoundaries(0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30))
	m.latency, errs[3] = meter.Float64Histogram("ledgerhook.delivery.latency", metric.WithUnit("s"),
		metric.WithDescription("From an event being stored to its being delivered, retries included."),
		metric.WithExplicitBucketBoundaries(0.001, 0.005, 0.025, 0.1, 0.5, 1, 5, 30, 300, 3600, 86400))
	m.slowdowns, errs[4] = meter.Int64Counter("ledgerhook.slowed",
		metric.WithDescription("Attempts that had to wait for a limit that endpoints share."))
	if err := errors.Join(errs[:]...); err != nil {
		return nil, fmt.Errorf("create metrics: %w", err)
	}
	// An alert on a rate needs the zero before the first failure.
	for _, state := range []attempt.State{attempt.Delivered, attempt.Waiting, attempt.Failed} {
		m.byState[state] = []metric.AddOption{metric.WithAttributeSet(attribute.NewSet(label, attribute.String("outcome", string(state))))}
		m.attempts.Add(context.Background(), 0, m.byState[state]...)
	}
	m.expiries.Add(context.Background(), 0, m.byKind)
	m.byLimit = map[limit]metric.AddOption{}
	for _, name := range []limit{limitRequests, limitMemory, limitBudget} {
		m.byLimit[name] = metric.WithAttributeSet(attribute.NewSet(label, attribute.String("limit", string(name))))
		m.slowdowns.Add(context.Background(), 0, m.byLimit[name])
	}
	return m, nil
}

func (m *metrics) attempted(ctx context.Context, record *attempt.Record, entry *eventlog.Entry) {
	m.attempts.Add(ctx, 1, m.byState[record.State]...)
	m.duration.Record(ctx, record.Duration().Seconds(), m.kind...)
	if record.State == attempt.Delivered && record.Cause == "" {
		m.latency.Record(ctx, max(time.Since(entry.Stored), 0).Seconds(), m.kind...)
	}
}

func (m *metrics) expired(ctx context.Context) { m.expiries.Add(ctx, 1, m.byKind) }

func (m *metrics) slowed(ctx context.Context, reached limit) {
	m.slowdowns.Add(ctx, 1, m.byLimit[reached])
}
