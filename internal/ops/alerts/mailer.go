// Package alerts mails an endpoint's alert_emails when it starts failing, is disabled or recovers.
//
// One process at a time has the lease to do so. It reads the notices that the senders publish in the tenant system,
// and keeps what each address has not been told in NATS until the mail server has taken it. So the senders never
// wait for mail, and neither an outage nor a rate limit loses an alert: later changes join the mail that is waiting.
package alerts

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/metric"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/lease"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// leaseName has a dot, so that it is no endpoint's id.
	leaseName    = "alerts.mail"
	pollInterval = 500 * time.Millisecond
	// stopGrace is how long a stopping process waits for the mail that it is sending, and for the record of it.
	stopGrace = 5 * time.Second
)

// Dependencies are all that a Mailer uses outside itself. Each is required.
type Dependencies struct {
	JetStream jetstream.JetStream
	Registry  *endpoint.Registry
	Log       *slog.Logger
	Meter     metric.Meter
}

// A Mailer sends the alerts. Any number of replicas may run one.
type Mailer struct {
	Dependencies
	config  *Config
	started time.Time
	events  *store.Stream
	heads   *store.Bucket[head]
	fault   *backoff.Fault
	mails   metric.Int64Counter
	// status is nil unless this process has the lease.
	status atomic.Pointer[MailStatus]
}

// NewMailer returns a Mailer that has not started. If mail was off until now, it sends no notice from before this call.
func NewMailer(deps Dependencies, config *Config) (*Mailer, error) {
	m := &Mailer{
		Dependencies: deps, config: config, started: time.Now(),
		events: store.NewStream(deps.JetStream, streams.Log), heads: section[head](deps.JetStream),
		fault: backoff.NewFault(deps.Log, "queue alert mail"),
	}
	if err := m.registerMetrics(); err != nil {
		return nil, fmt.Errorf("create the metrics of mail: %w", err)
	}
	return m, nil
}

// Run sends alerts until ctx ends. If mail is off, it records that and returns.
func (m *Mailer) Run(ctx context.Context) {
	if !m.config.IsOn() {
		_ = backoff.Until(ctx, m.fault, func() error { return m.turnOff(ctx) }) // it fails only when ctx has ended
		return
	}
	m.Log.Info("alerts are mailed", "server", m.config.Server.String(), "from", m.config.From)
	leases := lease.NewHolder(m.JetStream, m.Log)
	for more := true; more; more = backoff.Sleep(ctx, time.Second) {
		held, err := leases.Acquire(ctx, leaseName)
		if err != nil {
			return
		}
		err = m.lead(ctx, held)
		held.Release()
		if ctx.Err() == nil {
			m.fault.Report(err)
		}
	}
}

// turnOff warns of addresses that get no mail, and marks the checkpoint so that the notices from now on are never mailed.
func (m *Mailer) turnOff(ctx context.Context) error {
	stored, revision, err := m.heads.Get(ctx, headKey)
	if err == nil && !stored.Off {
		_, err = m.heads.Put(ctx, headKey, head{Off: true}, revision)
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	status, err := ReadStatus(ctx, m.JetStream, m.Registry)
	if status != nil {
		m.Log.Warn("alerts are not mailed", "problem", status.Problem)
	}
	return err
}

// lead does the work until ctx ends or the lease is lost, or the log is no longer the one that it was reading.
func (m *Mailer) lead(ctx context.Context, held *lease.Lease) error {
	// work outlasts ctx, so that a mail which the server has taken is recorded, and is not sent again.
	work, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	go func() {
		defer cancel()
		select {
		case <-ctx.Done():
			backoff.Sleep(work, stopGrace)
		case <-held.Lost():
		case <-work.Done():
		}
	}()
	defer m.status.Store(nil)

	t, err := m.load(work, held)
	if err != nil {
		return err
	}
	for more := true; more && work.Err() == nil; more = backoff.Sleep(ctx, pollInterval) {
		err := t.takeNotices(work)
		if errors.Is(err, errLogWentBack) {
			return err
		}
		err = errors.Join(err, t.sendDue(work, ctx.Done()), t.report(work), t.tidy(work))
		if work.Err() == nil && m.events.IsConnected() {
			m.fault.Report(err)
		}
	}
	return nil
}
