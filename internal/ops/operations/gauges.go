package operations

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// gauges are about the whole installation, so every replica reports the same.
// Their labels are kinds and states, and do not grow with the endpoints.
type gauges struct {
	endpoints, backlog, failed, oldest, left metric.Float64ObservableGauge
	bytes, fullness, aside, index, fold      metric.Float64ObservableGauge

	sourceUp, sourceLag, heldWAL, badRows, incidentAge metric.Float64ObservableGauge

	damage, unaccounted, auditAge, auditBehind metric.Float64ObservableGauge
	resent                                     metric.Float64ObservableCounter
}

// Observe registers the gauges, which are read from NATS and the index at each scrape.
func (s *Service) Observe(p *process.Process) (metric.Registration, error) {
	var g gauges
	var all []metric.Observable
	var failure error
	gauge := func(name, unit, description string) metric.Float64ObservableGauge {
		made, err := p.Meter.Float64ObservableGauge("ledgerhook."+name, metric.WithUnit(unit), metric.WithDescription(description))
		all, failure = append(all, made), errors.Join(failure, err)
		return made
	}
	g.endpoints = gauge("endpoints", "", "Endpoints in each state.")
	g.backlog = gauge("backlog", "", "Deliveries that are waiting, for endpoints that are being sent to or are held.")
	g.failed = gauge("failed_deliveries", "", "Deliveries that have run out of attempts.")
	g.oldest = gauge("oldest_waiting", "s", "The age of the oldest event that is waiting.")
	g.left = gauge("retention_left", "s", "The time until retention removes the oldest event that is waiting.")
	g.bytes = gauge("stream_size", "By", "What a stream holds.")
	g.fullness = gauge("stream_fullness", "1", "How much is used of the stream's limit, or of the server's.")
	g.aside = gauge("messages_aside", "", "Messages that are set aside and still on record.")
	g.index = gauge("index_behind", "", "Messages that this replica's index does not have yet.")
	g.fold = gauge("balances_behind", "", "Events that have not been folded into balances yet.")
	g.sourceUp = gauge("source_up", "", "1 while a ledger's database is being read, and 0 while its source is failing or stopped.")
	g.sourceLag = gauge("source_lag", "s", "The age of the oldest commit that may not be in the log yet.")
	g.heldWAL = gauge("source_held_wal", "By", "The WAL that PostgreSQL keeps for the replication slot.")
	g.badRows = gauge("source_bad_rows", "", "Rows that stay in the outbox table because they are not valid events.")
	g.incidentAge = gauge("source_incident_age", "s", "The time since a source last lost its slot, or could not send a row whole.")
	g.damage = gauge("damage", "", "Incidents of damage to storage that have not been accepted.")
	g.unaccounted = gauge("unaccounted", "", "Deliveries that nothing is going to send, and lost events whose loss has not been accepted.")
	g.auditAge = gauge("audit_age", "s", "The time since this replica's continuous audit last finished a round.")
	g.auditBehind = gauge("audit_behind", "", "Events that the last round of the continuous audit left for the next.")
	resent, err := p.Meter.Float64ObservableCounter("ledgerhook.audit_resent", metric.WithDescription("Deliveries that the continuous audit has sent again."))
	g.resent, all, failure = resent, append(all, resent), errors.Join(failure, err)
	if failure != nil {
		return nil, fmt.Errorf("create metrics: %w", failure)
	}
	balances, fault, started := balance.NewStore(s.js), backoff.NewFault(p.Log, "read the gauges"), time.Now()
	return p.Meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
		defer cancel()
		// Damage may be the very reason why the services have not started.
		if p.StreamsAvailable() == nil {
			s.observeDamage(ctx, o, &g, started)
		}
		// Without NATS the values are unknown, so the gauges are left out. /readyz reports the cause.
		if p.Available() != nil {
			return nil
		}
		status, noStatus := s.counts(ctx, Scope{}, "")
		if noStatus == nil {
			g.observeStatus(o, status)
		}
		progress, noProgress := balances.Progress(ctx)
		fault.Report(cmp.Or(noStatus, noProgress))
		if noProgress == nil {
			o.ObserveFloat64(g.fold, float64(progress.LogSequence-min(progress.Sequence, progress.LogSequence)))
		}
		s.observeStreams(ctx, o, &g, p.StorageLimit())
		return nil
	}, all...)
}

func (g *gauges) observeStatus(o metric.Observer, status Status) {
	o.ObserveFloat64(g.aside, float64(status.Log.SetAside))
	o.ObserveFloat64(g.index, float64(status.IndexBehind))
	for _, s := range status.Sources {
		g.observeSource(o, s)
	}
	// An index that is being built counts old events as waiting until it reaches their attempt records, so its
	// counts are not reported.
	if status.IndexBehind > 10_000 || status.Incomplete != nil {
		return
	}
	for _, kind := range []endpoint.Kind{endpoint.Global, endpoint.Hook, endpoint.Webhook} {
		states := map[endpoint.State]int{endpoint.Active: 0, endpoint.Failing: 0, endpoint.Paused: 0, endpoint.Disabled: 0}
		backlog, oldest, failed := map[bool]int{}, map[bool]float64{}, 0
		for _, e := range status.Endpoints {
			if e.Kind != kind {
				continue
			}
			held := e.State.Held() || e.Mode == endpoint.Pull // in both cases, the backlog waits for the customer
			states[e.State]++
			backlog[held], failed = backlog[held]+e.Backlog, failed+e.Failed
			if !e.Oldest.IsZero() {
				oldest[held] = max(oldest[held], time.Since(e.Oldest).Seconds())
			}
		}
		label := attribute.String("kind", string(kind))
		o.ObserveFloat64(g.failed, float64(failed), metric.WithAttributes(label))
		for state, n := range states {
			o.ObserveFloat64(g.endpoints, float64(n), metric.WithAttributes(label, attribute.String("state", string(state))))
		}
		for _, held := range []bool{false, true} {
			labels := metric.WithAttributes(label, attribute.Bool("held", held))
			o.ObserveFloat64(g.backlog, float64(backlog[held]), labels)
			o.ObserveFloat64(g.oldest, oldest[held], labels)
			o.ObserveFloat64(g.left, float64(status.Log.Retention)-oldest[held], labels)
		}
	}
}

func (s *Service) observeDamage(ctx context.Context, o metric.Observer, g *gauges, started time.Time) {
	standing := s.auditor.Standing()
	o.ObserveFloat64(g.auditAge, time.Since(cmp.Or(standing.Time, started)).Seconds())
	o.ObserveFloat64(g.auditBehind, float64(standing.Behind))
	o.ObserveFloat64(g.resent, float64(standing.Resent))
	incidents, err := s.damage.All(ctx)
	if err != nil {
		return
	}
	open, unaccounted := map[damage.Outcome]int{damage.Degraded: 0, damage.Lost: 0, damage.Stopped: 0}, standing.Unaccounted
	for _, i := range incidents.Open() {
		open[i.Outcome]++
		if i.Stream == streams.Log {
			unaccounted += i.Sequences.Set().GetCardinality()
		}
	}
	o.ObserveFloat64(g.unaccounted, float64(unaccounted))
	for outcome, n := range open {
		o.ObserveFloat64(g.damage, float64(n), metric.WithAttributes(attribute.String("outcome", string(outcome))))
	}
}

func (g *gauges) observeSource(o metric.Observer, s source.Status) {
	if s.State == source.Disconnected {
		return
	}
	label, up := metric.WithAttributes(attribute.String("source", string(s.Name))), 1.0
	if s.State == source.Failing || s.State == source.Stopped {
		up = 0
	}
	o.ObserveFloat64(g.sourceUp, up, label)
	o.ObserveFloat64(g.sourceLag, s.Lag, label)
	if s.Name == source.Blnk {
		o.ObserveFloat64(g.heldWAL, float64(s.HeldWAL), label)
	} else {
		o.ObserveFloat64(g.badRows, float64(s.BadRows), label)
	}
	if s.Incidents > 0 {
		o.ObserveFloat64(g.incidentAge, time.Since(s.IncidentAt).Seconds(), label)
	}
}

func (s *Service) observeStreams(ctx context.Context, o metric.Observer, g *gauges, serverLimit int64) {
	var shared float64
	if account, err := s.js.AccountInfo(ctx); err == nil {
		if account.Limits.MaxStore > 0 {
			serverLimit = account.Limits.MaxStore
		}
		if serverLimit > 0 {
			shared = float64(account.Store) / float64(serverLimit)
		}
	}
	for _, name := range []string{streams.Log, streams.Attempts, streams.Retries, streams.Aside, streams.Balances, streams.Changes} {
		info, err := store.NewStream(s.js, name).Info(ctx)
		if err != nil {
			continue
		}
		label, fullness := metric.WithAttributes(attribute.String("stream", name)), shared
		if info.Config.MaxBytes > 0 {
			fullness = max(shared, float64(info.State.Bytes)/float64(info.Config.MaxBytes))
		}
		o.ObserveFloat64(g.bytes, float64(info.State.Bytes), label)
		if serverLimit > 0 || info.Config.MaxBytes > 0 {
			o.ObserveFloat64(g.fullness, fullness, label)
		}
	}
}
