// Package transactionhooks delivers transaction events to hooks, and responds to a ledger that asks whether a
// transaction may be applied.
package transactionhooks

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Config is the service's settings.
type Config struct {
	Secret settings.Secret `env:"SIGNING_SECRET"`
	// Vault is optional, because only hooks with tls or oauth2 need a key.
	Vault    vault.Config
	Delivery delivery.Config
	// SecretLost is not a setting. If it is not nil, it says why Secret is not the one that the receivers have, and
	// the service sends nothing.
	SecretLost error
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	if c.Secret == "" {
		return settings.Invalid("SIGNING_SECRET", "is required: a hook is never called unsigned")
	}
	_, err := c.openVault()
	return cmp.Or(err, c.Delivery.Validate())
}

// openVault returns nil if no key is set.
func (c *Config) openVault() (*vault.Vault, error) {
	if c.Vault.Key == "" {
		return nil, nil
	}
	return vault.New(c.Vault)
}

// Run works until ctx ends, and finishes the requests and checks in progress.
func Run(ctx context.Context, p *process.Process, config *Config) error {
	signer, err := signature.NewSigner(signature.Blnk, string(config.Secret))
	if err != nil {
		return fmt.Errorf("LEDGERHOOK_SIGNING_SECRET: %w", err)
	}
	v, err := config.openVault()
	if err != nil {
		return err
	}
	engine, err := delivery.New(delivery.DependenciesOf(p, config.Delivery.Outbound, nil), config.Delivery, delivery.Endpoints{
		Kind: endpoint.Hook, Resolve: func(e *endpoint.Endpoint) (*delivery.Target, error) { return newTarget(e, config, signer, v) },
	})
	if err != nil || !p.WaitForStreams(ctx) {
		return err
	}
	checks := &checker{registry: p.Registry, engine: engine, tracer: p.Traces.Tracer("ledgerhook/check")}
	return engine.RunWith(ctx, func(ctx context.Context) error {
		return p.Respond(ctx, streams.CheckSubject("*"), checks.respond, encode(refusal("too many checks are in progress")),
			func() { p.SetReadiness(func() error { return cmp.Or(config.SecretLost, engine.Ready()) }) })
	})
}

func newTarget(e *endpoint.Endpoint, config *Config, signer *signature.Signer, v *vault.Vault) (*delivery.Target, error) {
	if config.SecretLost != nil {
		// A check's caller sees this error, so it leaves the details to the log and /readyz.
		return nil, errors.New("the server has lost its signing secret; /readyz on its health port says what to do")
	}
	url, err := outbound.ParseURL(e.Hook.URL)
	if err != nil {
		return nil, fmt.Errorf("url: %w", err)
	}
	if v == nil && len(e.SealedKeys()) > 0 {
		return nil, errors.New("its tls or oauth2 settings are encrypted; give the transaction-hooks service the API's LEDGERHOOK_ENCRYPTION_KEY")
	}
	credentials, err := e.Credentials(v)
	if errors.Is(err, vault.ErrKeyLost) {
		err = vault.ErrKeyLost // the rest of the message is for the operator
	}
	if err != nil {
		return nil, err
	}
	return &delivery.Target{
		URL:         url,
		Credentials: credentials,
		Render:      e.Render,
		Signer:      signer,
		Timeout:     hook.Timeout(e.Hook),
		Schedule:    config.Delivery.Schedule.Resize(e.Hook.RetryCount),
		Secrets:     []string{string(config.Secret)},
	}, nil
}
