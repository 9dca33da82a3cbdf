package delivery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

// An announcer publishes the notices in the registry as events of the tenant system.
// Several replicas may do so at once, because the log keeps one event for each id.
type announcer struct {
	registry  *endpoint.Registry
	publisher *publisher.Publisher
	log       *slog.Logger
	kind      endpoint.Kind
	// wake is signalled when the registry has notices.
	wake chan struct{}
}

func newAnnouncer(deps Dependencies, kind endpoint.Kind) (*announcer, error) {
	pub, err := publisher.New(deps.JetStream.Conn(), publisher.Config{Tenant: event.SystemTenant, Timeout: store.RequestTimeout, TracerProvider: deps.Traces})
	if err != nil {
		return nil, fmt.Errorf("make the publisher of notices: %w", err)
	}
	return &announcer{registry: deps.Registry, publisher: pub, log: deps.Log, kind: kind, wake: make(chan struct{}, 1)}, nil
}

func (a *announcer) run(ctx context.Context) {
	fault := backoff.NewFault(a.log, "publish changes of endpoints' state")
	for {
		select {
		case <-ctx.Done():
			return
		case <-a.wake:
		}
		_ = backoff.Until(ctx, fault, func() error { return a.publishAll(ctx) }) // it fails only when ctx has ended
	}
}

func (a *announcer) publishAll(ctx context.Context) error {
	all, err := a.registry.Since(ctx, time.Now())
	if err != nil {
		return err
	}
	for _, stored := range all.Records {
		if stored.Kind != a.kind {
			continue
		}
		if err := a.publishNotices(ctx, stored); err != nil {
			return fmt.Errorf("announce the state of %s: %w", stored.ID, err)
		}
	}
	return nil
}

func (a *announcer) publishNotices(ctx context.Context, stored *endpoint.Endpoint) error {
	for _, notice := range stored.Health.Notices {
		// The time of creation tells the global webhook from one before NATS was wiped.
		id := fmt.Sprintf("%s:%d:%d", stored.ID, stored.Created.Unix(), notice.Number)
		data := endpoint.NoticeData{Endpoint: stored.ID, Kind: stored.Kind, Tenant: stored.Tenant, Reason: notice.Reason}
		change, err := event.New(endpoint.NoticeSource, id, notice.State.NoticeType(), data)
		if err != nil {
			return err
		}
		change.Time = notice.Time
		receipt, err := a.publisher.Publish(ctx, change)
		if err != nil {
			return err
		}
		if !receipt.Duplicate {
			a.log.Warn("endpoint is "+string(notice.State), "endpoint", stored.ID, "reason", notice.Reason)
		}
		if err := a.registry.Announced(ctx, stored.ID, notice.Number); err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return nil
}
