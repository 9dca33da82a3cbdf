// Package globalwebhook sends every tenant's events, signed, to the operator's one URL.
package globalwebhook

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/blnkdb"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/ops/advice"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// Run delivers until ctx ends. If no URL is set, it sends nothing and discards nothing: the events that an earlier
// URL was owed wait in the log until a URL is set again.
func Run(ctx context.Context, p *process.Process, config *Config) error {
	if config.URL.Get() == nil {
		p.Log.Info("the global webhook is off; set LEDGERHOOK_WEBHOOK_URL to turn it on")
		p.SetReadiness(func() error { return nil })
		recordSettings(ctx, p, config)
		<-ctx.Done()
		return nil
	}
	target, err := newTarget(p, config)
	if err != nil {
		return err
	}
	engine, err := delivery.New(delivery.DependenciesOf(p, config.Delivery.Outbound, nil), config.Delivery, delivery.Endpoints{
		Kind: endpoint.Global, Resolve: func(*endpoint.Endpoint) (*delivery.Target, error) { return target, nil },
	})
	if err != nil {
		return err
	}

	fault := backoff.NewFault(p.Log, "register the global webhook")
	if !recordSettings(ctx, p, config) {
		return nil
	}
	if err := backoff.Until(ctx, fault, func() error { return register(ctx, p, config) }); err != nil {
		return nil //nolint:nilerr // stopped before it had begun
	}
	if config.SecretLost != nil && config.OwnSecrets == "" {
		// The webhook is registered, so the events that it is owed wait in the log.
		p.SetReadiness(func() error { return config.SecretLost })
		<-ctx.Done()
		return nil // an error would end the process, and the other services with it
	}
	p.Log.Info("sending the global webhook", "to", outbound.Origin(target.URL), "format", config.Format, "events", config.Events)
	if key := config.publicKey(); key != "" {
		p.Log.Info("the global webhook is signed with Ed25519", "verify_with", key)
	}
	p.SetReadiness(engine.Ready)

	agreement := newAgreement(p.JetStream, p.Log, config)
	return engine.RunWith(ctx, func(ctx context.Context) error {
		var comparing sync.WaitGroup
		defer comparing.Wait()
		comparing.Go(func() { agreement.watch(ctx) })
		if !p.Runs("api") { // which reports the same
			comparing.Go(func() { advice.New(p.JetStream, p.Registry, config.Delivery.Schedule).Report(ctx, p.Log) })
		}
		// NATS may restart without its data. The global webhook is then registered again.
		for backoff.Sleep(ctx, time.Second) {
			if known, err := p.Registry.Since(ctx, time.Now().Add(-time.Second)); err == nil && known.Records[endpoint.GlobalID] == nil {
				config.Start = "first"
				fault.Report(register(ctx, p, config))
			}
		}
		return nil
	})
}

func newTarget(p *process.Process, config *Config) (*delivery.Target, error) {
	secrets, setting := config.secrets()
	signer, err := signature.NewSigner(config.Format.Scheme(), secrets...)
	if err != nil {
		return nil, fmt.Errorf("LEDGERHOOK_%s: %w", setting, err)
	}
	credentials, err := config.Auth.credentials()
	if err != nil {
		return nil, err
	}
	header, reserved := config.Headers.Split()
	if len(reserved) > 0 {
		p.Log.Warn("these custom headers are Ledgerhook's own or HTTP's, and are ignored", "headers", reserved)
	}
	return &delivery.Target{
		URL:         config.URL.Get(),
		Header:      header,
		Render:      config.Format.Render,
		Signer:      signer,
		Timeout:     time.Duration(config.Delivery.Timeout),
		Schedule:    config.Delivery.Schedule,
		Secrets:     secrets,
		Credentials: credentials,
	}, nil
}

// register creates or updates the global webhook in the registry. A changed event filter applies to the events
// published from now on.
func register(ctx context.Context, p *process.Process, config *Config) error {
	wanted, err := subscription(ctx, p, config)
	if err != nil {
		return err
	}
	registry := p.Registry
	settings := endpoint.GlobalSettings{Origin: outbound.Origin(config.URL.Get()), Format: config.Format, PublicKey: config.publicKey()}
	auth, err := config.Auth.shown()
	if err != nil {
		return err
	}
	stored, err := registry.Get(ctx, endpoint.GlobalID)
	if errors.Is(err, store.ErrNotFound) {
		return registry.Create(ctx, &endpoint.Endpoint{ID: endpoint.GlobalID, Kind: endpoint.Global, Global: &settings, Auth: auth, AlertEmails: config.AlertEmails},
			endpoint.Creation{Subscription: wanted, Backlog: config.Start == "first"})
	}
	if err != nil || (stored.Subscription().Equal(wanted) && *stored.Global == settings && reflect.DeepEqual(stored.Auth, auth) &&
		slices.Equal(stored.AlertEmails, config.AlertEmails)) {
		return err
	}
	_, err = registry.Update(ctx, endpoint.GlobalID, func(e *endpoint.Endpoint) error {
		e.Global, e.Auth, e.AlertEmails = &settings, auth, config.AlertEmails
		e.Subscribe(wanted)
		return nil
	})
	return err
}

// subscription returns the configured subscription. If Blnk's database is followed, it leaves out the types that
// Blnk would not send. When the services run in separate processes, this one is not given the database's URL, so
// it also checks the source's record in NATS.
func subscription(ctx context.Context, p *process.Process, config *Config) (endpoint.Subscription, error) {
	wanted := endpoint.Subscription{Events: config.Events, Filter: config.Filter.Get(), Active: true}
	blnk, err := source.NewStore(p.JetStream).Get(ctx, source.Blnk)
	if config.BlnkDatabase.IsSet() || blnk.Follows(blnk.Report.Tenant) {
		wanted = blnkdb.AsBlnkSends(wanted)
	}
	// The other notices come once for each change. This one can come every minute, for each endpoint of any tenant,
	// and a receiver that refuses types it does not know would collect a failed delivery for each.
	if len(config.Events) == 0 {
		wanted.ExceptNotices = []string{endpoint.DeliveryFailed}
	}
	return wanted, err
}
