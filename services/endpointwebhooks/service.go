// Package endpointwebhooks delivers each tenant's events to that tenant's own
// endpoints. It trusts none of their URLs.
package endpointwebhooks

import (
	"cmp"
	"context"
	"errors"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Config is the service's settings.
type Config struct {
	Vault    vault.Config
	Guard    outbound.Guard
	Delivery delivery.Config
}

// Validate implements settings.Validator.
func (c *Config) Validate() error { return cmp.Or(c.Vault.Validate(), c.Delivery.Validate()) }

// Warnings implements settings.Warner.
func (c *Config) Warnings() []string { return c.Delivery.Warnings() }

// Run works until ctx ends, and finishes the requests in flight.
func Run(ctx context.Context, p *process.Process, config *Config) error {
	v, err := vault.New(config.Vault)
	if err != nil {
		return err
	}
	if err := tenantendpoint.CheckKeys(ctx, p, v); err != nil || ctx.Err() != nil {
		return err
	}
	engine, err := delivery.New(delivery.DependenciesOf(p, config.Delivery.Outbound, &config.Guard), config.Delivery, delivery.Endpoints{
		Kind: endpoint.Webhook,
		Resolve: func(e *endpoint.Endpoint) (*delivery.Target, error) {
			return delivery.TenantTarget(e, v, &config.Delivery)
		},
	})
	if err != nil {
		return err
	}
	tests := &tester{registry: p.Registry, engine: engine, inFlight: map[string]int{}}
	return engine.RunWith(ctx, func(ctx context.Context) error {
		return p.Respond(ctx, streams.TestSubject("*"), func(request *nats.Msg) []byte {
			result, err := tests.send(request)
			if errors.Is(err, vault.ErrKeyLost) {
				err = vault.ErrKeyLost // the rest of the message is for the operator, and a tenant reads this one
			}
			if err != nil {
				return encode(tenantendpoint.TestResponse{Problem: err.Error()})
			}
			return encode(tenantendpoint.TestResponse{Attempt: result})
		}, encode(tenantendpoint.TestResponse{Problem: "too many are in progress"}), func() {
			p.SetReadiness(func() error { return cmp.Or(v.Lost(), engine.Ready()) })
		})
	})
}
