package alerts

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// maxRefusals bounds the refusals that a Status lists.
const maxRefusals = 20

// MailStatus says whether alerts are getting out.
type MailStatus struct {
	// Waiting counts the mails that the server has not taken yet, including those that a rate limit holds back.
	Waiting int       `json:"waiting"`
	Oldest  time.Time `json:"oldest_waiting_at,omitzero"`
	// Problem says why no mail can be sent.
	Problem      string    `json:"problem,omitzero"`
	FailingSince time.Time `json:"failing_since,omitzero"`
	// Refused lists up to 20 of the waiting mails that the server has refused.
	Refused []RefusedMail `json:"refused,omitempty"`
}

// A RefusedMail is a mail that the server has refused, and that will be tried again.
type RefusedMail struct {
	Endpoint string `json:"endpoint_id"`
	To       string `json:"to"`
	Reason   string `json:"reason"`
}

// ReadStatus returns what the holder of the lease last reported. It returns nil if mail is off and no endpoint asks for any.
func ReadStatus(ctx context.Context, js jetstream.JetStream, registry *endpoint.Registry) (*MailStatus, error) {
	stored, _, err := section[head](js).Get(ctx, headKey)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	if err == nil && !stored.Off {
		return &stored.Status, nil
	}
	all, err := registry.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	asking := 0
	for _, e := range all.Records {
		if len(e.AlertEmails) > 0 {
			asking++
		}
	}
	if asking == 0 {
		return nil, nil
	}
	return &MailStatus{Problem: fmt.Sprintf("mail is off, and the endpoints with alert_emails (%d) get none; "+
		"give the api service LEDGERHOOK_SMTP_URL and LEDGERHOOK_MAIL_FROM", asking)}, nil
}

func (t *term) currentStatus() (status MailStatus) {
	for _, q := range t.queues {
		for _, a := range q.Alerts {
			status.Waiting++
			if status.Oldest.IsZero() || a.Since.Before(status.Oldest) {
				status.Oldest = a.Since
			}
			if a.Refusal != "" {
				status.Refused = append(status.Refused, RefusedMail{Endpoint: q.Endpoint, To: a.To, Reason: a.Refusal})
			}
		}
	}
	slices.SortFunc(status.Refused, func(a, b RefusedMail) int {
		return cmp.Or(cmp.Compare(a.Endpoint, b.Endpoint), cmp.Compare(a.To, b.To))
	})
	status.Refused = status.Refused[:min(len(status.Refused), maxRefusals)]
	// With nothing to send, nothing would show that the server is back.
	if status.Waiting > 0 {
		status.Problem, status.FailingSince = t.outage.problem, t.outage.since
	}
	return status
}

func (m *Mailer) registerMetrics() (err error) {
	m.mails, err = m.Meter.Int64Counter("ledgerhook.mail.attempts",
		metric.WithDescription("Attempts to send an alert mail, by outcome: sent, failed, refused or abandoned."))
	if err != nil {
		return err
	}
	gauge := func(name, description string, read func(*MailStatus) int) error {
		_, err := m.Meter.Int64ObservableGauge(name, metric.WithDescription(description),
			metric.WithInt64Callback(func(_ context.Context, o metric.Int64Observer) error {
				o.Observe(int64(read(cmp.Or(m.status.Load(), &MailStatus{}))))
				return nil
			}))
		return err
	}
	return errors.Join(
		gauge("ledgerhook.mail.waiting", "Alert mails that the mail server has not taken yet.", func(s *MailStatus) int { return s.Waiting }),
		gauge("ledgerhook.mail.failing", "1 while alert mail waits because the mail server cannot be used.", func(s *MailStatus) int { return min(len(s.Problem), 1) }))
}

func (m *Mailer) count(ctx context.Context, outcome string) {
	m.mails.Add(ctx, 1, metric.WithAttributes(attribute.String("outcome", outcome)))
}
