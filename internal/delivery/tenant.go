package delivery

import (
	"cmp"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// TenantTarget returns the Target of a tenant's own endpoint. What the endpoint leaves open comes from defaults.
func TenantTarget(e *endpoint.Endpoint, v *vault.Vault, defaults *Config) (*Target, error) {
	if e.Pulls() {
		return nil, endpoint.ErrPulls
	}
	w := e.Webhook
	// A later release may have stored a format that this one would send as another.
	if err := new(format.Format).EnvDecode(string(w.Format)); err != nil {
		return nil, fmt.Errorf("format: %w", err)
	}
	secrets, err := tenantendpoint.Open(v, e)
	if err != nil {
		return nil, err
	}
	target := &Target{
		Render:    e.Render,
		Timeout:   cmp.Or(client.Seconds(w.Timeout).Duration(), time.Duration(defaults.Timeout)),
		Schedule:  defaults.Schedule,
		RateLimit: w.RateLimit,
	}
	target.Header, _ = secrets.Headers.Split()
	target.Secrets, target.Until = secrets.Signing(time.Now())
	if target.Signer, err = signature.NewSigner(w.Format.Scheme(), target.Secrets...); err != nil {
		return nil, err
	}
	target.Secrets = append(target.Secrets, secrets.Pending)
	if target.URL, err = outbound.ParseURL(w.URL); err != nil {
		return nil, fmt.Errorf("url: %w", err)
	}
	target.Credentials, err = e.Credentials(v)
	if err != nil {
		return nil, err
	}
	if w.Schedule != "" {
		err = target.Schedule.EnvDecode(w.Schedule)
	}
	return target, err
}
