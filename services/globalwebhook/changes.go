package globalwebhook

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// recordSettings waits until the record of changes has any difference from the settings of the last start. It returns
// false if ctx ends first.
func recordSettings(ctx context.Context, p *process.Process, config *Config) bool {
	record := changes.NewRecord(p.JetStream, p.Log, 0)
	return p.WaitForStreams(ctx) && backoff.Until(ctx, backoff.NewFault(p.Log, "record the global webhook's settings"), func() error {
		settings, err := config.recorded()
		if err != nil {
			return err
		}
		return record.Started(ctx, changes.Startup{Object: client.Object{Type: changes.GlobalWebhook, ID: endpoint.GlobalID}, Settings: settings})
	}) == nil
}

// recorded returns no settings if the global webhook is off.
func (c *Config) recorded() (changes.Settings, error) {
	s := changes.Settings{}
	if c.URL.Get() == nil {
		return s, nil
	}
	auth, err := c.Auth.parse()
	if err != nil {
		return nil, err
	}
	shown, err := c.Auth.shown()
	if err != nil {
		return nil, err
	}
	secrets, _ := c.secrets()
	s.SetOrigin("url", c.URL.Get().String())
	s.SetSecret("secret", strings.Join(secrets, " "))
	s.SetHeaders(c.Headers)
	s.SetAuth(auth, shown.TLS)
	changes.Set(s, "public_key", c.publicKey())
	changes.Set(s, "events", c.Events)
	changes.Set(s, "format", c.Format)
	changes.Set(s, "alert_emails", c.AlertEmails)
	changes.Set(s, "filter", c.Filter.Get())
	changes.Set(s, "timeout", time.Duration(c.Delivery.Timeout).String())
	changes.Set(s, "retry_schedule", fmt.Sprint([]time.Duration(c.Delivery.Schedule)))
	return s, nil
}
