// Package advice finds choices that are valid, but that would lose webhooks without any error, such as a retention of
// 12 minutes that was meant as months. It reads what NATS stores, so it also sees what another process has chosen.
package advice

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// smallLog is the size below which a log holds only some thousands of events.
const smallLog = 16 << 20

// ForLog returns the warnings about an event log with the given retention and size, whose deliveries are retried on
// the schedule. A retention or size of 0 or less has no limit, and gets no warning.
func ForLog(retention time.Duration, maxBytes int64, schedule endpoint.Schedule) (warnings []string) {
	if retention > 0 && retention < schedule.Total() {
		warning := fmt.Sprintf("the log keeps events for %s (LEDGERHOOK_RETENTION), but retries go on for %s (LEDGERHOOK_RETRY_SCHEDULE), "+
			"so an event that is not delivered within %[1]s is lost", settings.InWords(retention), settings.InWords(schedule.Total()))
		warnings = append(warnings, warning+settings.MonthsHint(retention))
	}
	if maxBytes > 0 && maxBytes < smallLog {
		warning := fmt.Sprintf("the log has room for only %d bytes (LEDGERHOOK_MAX_BYTES), and refuses every event once it is full", maxBytes)
		if maxBytes < 10_000 {
			warning += fmt.Sprintf("; a number without a unit is bytes, so write %dMiB or %[1]dGiB if you meant that", maxBytes)
		}
		warnings = append(warnings, warning)
	}
	return warnings
}

// An Adviser checks one installation. It is safe for concurrent use.
type Adviser struct {
	log       *store.Stream
	registry  *endpoint.Registry
	catalogue *catalogue.Catalogue
	schedule  endpoint.Schedule
}

// New returns an Adviser for an installation whose retry schedule, for endpoints without their own, is schedule.
func New(js jetstream.JetStream, registry *endpoint.Registry, schedule endpoint.Schedule) *Adviser {
	return &Adviser{log: store.NewStream(js, streams.Log), registry: registry, catalogue: catalogue.New(js), schedule: schedule}
}

// Warnings returns the warnings that apply now. If a check cannot be made, the last warning says so.
func (a *Adviser) Warnings(ctx context.Context) []string {
	warnings, err := a.check(ctx)
	if err != nil {
		warnings = append(warnings, fmt.Sprintf("the settings could not be checked for mistakes: %v", err))
	}
	return warnings
}

// Report logs the warnings that apply now.
func (a *Adviser) Report(ctx context.Context, log *slog.Logger) {
	for _, warning := range a.Warnings(ctx) {
		if ctx.Err() == nil {
			log.Warn(settings.ProbableMistake, "warning", warning)
		}
	}
}

func (a *Adviser) check(ctx context.Context) ([]string, error) {
	info, err := a.log.Info(ctx)
	if err != nil {
		return nil, err
	}
	warnings := ForLog(info.Config.MaxAge, info.Config.MaxBytes, a.schedule)
	if info.Cluster != nil && info.Cluster.Name != "" && info.Config.Replicas == 1 {
		warnings = append(warnings, "NATS is a cluster, but it keeps only one copy of the log, so the loss of one server's disk loses events; "+
			"set LEDGERHOOK_REPLICAS=3 and run 'ledgerhook streams apply'")
	}
	all, err := a.registry.Since(ctx, time.Now())
	if err != nil {
		return warnings, err
	}
	global := all.Records[endpoint.GlobalID]
	if global == nil {
		return warnings, nil
	}
	unmatched, err := a.unmatched(ctx, global.Subscription().Events)
	for _, warning := range unmatched {
		warnings = append(warnings, "the global webhook gets no events for a pattern in LEDGERHOOK_WEBHOOK_EVENTS: "+warning)
	}
	return warnings, err
}

// unmatched returns a warning for each pattern that matches neither a type in the catalogue nor an event in the log.
// A publisher need not add its types to the catalogue.
func (a *Adviser) unmatched(ctx context.Context, patterns endpoint.Patterns) (warnings []string, err error) {
	if len(patterns) == 0 {
		return nil, nil
	}
	types, err := a.catalogue.List(ctx)
	if err != nil {
		return nil, err
	}
	for _, pattern := range slices.Compact(slices.Sorted(slices.Values(patterns))) {
		found := types.Warnings(endpoint.Patterns{pattern})
		if len(found) == 0 {
			continue
		}
		published, err := a.log.Subjects(ctx, endpoint.SubjectForAllTenants(pattern))
		if err != nil {
			return warnings, err
		}
		if len(published) == 0 {
			warnings = append(warnings, found...)
		}
	}
	return warnings, nil
}
