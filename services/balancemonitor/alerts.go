package balancemonitor

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// publishOutbox publishes the alerts that were committed but, because of a crash, may not have been published. It
// searches the log for those that were, since the log's duplicate window may have passed.
func (t *turn) publishOutbox(ctx context.Context) error {
	alerts, err := t.fold.Outbox(ctx)
	if err != nil || len(alerts) == 0 {
		return err
	}
	missing := map[string]bool{}
	for _, alert := range alerts {
		missing[alert.Event.WebhookID(alert.Tenant)] = true
	}
	for msg, err := range t.events.Scan(ctx, streams.EventSubject("*", monitor.AlertType), t.fold.Head().Sequence+1) {
		if err != nil {
			return err
		}
		if entry, err := eventlog.Read(msg); err == nil {
			delete(missing, entry.WebhookID)
		}
	}
	return t.publish(ctx, slices.DeleteFunc(alerts, func(alert balance.Alert) bool { return !missing[alert.Event.WebhookID(alert.Tenant)] }))
}

// publish puts committed alerts in the log, and then empties the outbox.
func (t *turn) publish(ctx context.Context, alerts []balance.Alert) error {
	byTenant := map[string][]event.Event{}
	for _, alert := range alerts {
		byTenant[alert.Tenant] = append(byTenant[alert.Tenant], alert.Event)
	}
	for _, tenant := range slices.Sorted(maps.Keys(byTenant)) {
		pub, err := t.publisher.ForTenant(tenant)
		if err != nil {
			return fmt.Errorf("publish alerts: %w", err)
		}
		if _, err := pub.PublishBatch(ctx, byTenant[tenant]); err != nil {
			return err
		}
	}
	t.alerts.Add(ctx, int64(len(alerts)))
	return t.fold.Commit(ctx, t.fold.Head().Sequence, t.fold.Head().Stored, nil)
}
