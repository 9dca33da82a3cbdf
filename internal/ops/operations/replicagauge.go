package operations

import (
	"context"
	"fmt"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// ObserveReplicas registers the gauge of the log's replicas that are down or behind. NATS exports no Prometheus
// metrics, and a cluster works as usual without one of its nodes, so nothing else would show that a node is gone.
func ObserveReplicas(p *process.Process) (metric.Registration, error) {
	missing, err := p.Meter.Int64ObservableGauge("ledgerhook.nats_replicas_missing",
		metric.WithDescription("NATS nodes that should have a copy of the log, and are down, cut off or far behind."))
	if err != nil {
		return nil, fmt.Errorf("create metric: %w", err)
	}
	log := store.NewStream(p.JetStream, streams.Log)
	return p.Meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		if p.StreamsAvailable() != nil {
			return nil
		}
		// Without a quorum the number is unknown, so the gauge is left out. /readyz reports the cause.
		info, err := log.Info(ctx)
		if err == nil {
			current := max(len(store.CurrentReplicas(info)), 1) // the list is empty for a log with one copy
			o.ObserveInt64(missing, int64(max(info.Config.Replicas-current, 0)))
		}
		return nil
	}, missing)
}
