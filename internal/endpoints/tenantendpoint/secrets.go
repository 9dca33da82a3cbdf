// Package tenantendpoint manages tenants' endpoints: their settings, and their secrets,
// which are stored only encrypted.
package tenantendpoint

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// overlap is how long a new secret can wait to be activated. It is also how long the old secret keeps signing,
	// alongside the new one, after activation.
	overlap     = 24 * time.Hour
	maxRetiring = 4
)

// ErrNothingPending is returned by Activate when there is no new secret.
var ErrNothingPending = errors.New("there is no pending secret, or it has lapsed; rotate first")

// Secrets are the parts of an endpoint that are stored encrypted.
type Secrets struct {
	Current  string           `json:"current"`
	Pending  string           `json:"pending,omitzero"`
	Retiring []retiring       `json:"retiring,omitempty"` // oldest first
	Headers  outbound.Headers `json:"headers,omitempty"`
	// Request is a digest of the request that created the endpoint. That request included the header values, so
	// its digest is secret too.
	Request string `json:"request,omitzero"`
}

type retiring struct {
	Secret string    `json:"secret"`
	Until  time.Time `json:"until"`
}

// replace makes next the current secret, and discards any pending one. The old secret signs beside it for a while.
func (s *Secrets) replace(next string) {
	now := time.Now()
	kept := slices.DeleteFunc(s.Retiring, func(old retiring) bool { return !old.Until.After(now) || old.Secret == next })
	if s.Current != next {
		kept = append(kept, retiring{Secret: s.Current, Until: now.Add(overlap).UTC()})
	}
	s.Current, s.Pending, s.Retiring = next, "", kept[max(len(kept)-maxRetiring, 0):]
}

// Signing returns the secrets that sign requests at the time now, the current one first. until is when that list
// will next change, or zero if it will not.
func (s *Secrets) Signing(now time.Time) (secrets []string, until time.Time) {
	secrets = []string{s.Current}
	for _, old := range slices.Backward(s.Retiring) {
		if old.Until.After(now) {
			secrets, until = append(secrets, old.Secret), old.Until
		}
	}
	return secrets, until
}

// Open decrypts an endpoint's secrets.
func Open(v *vault.Vault, e *endpoint.Endpoint) (*Secrets, error) {
	plain, err := v.Open(e.ID, e.Webhook.Secrets)
	if err != nil {
		return nil, err
	}
	return store.Decode[*Secrets](plain)
}

func (s *Store) seal(e *endpoint.Endpoint, secrets *Secrets) error {
	plain, err := store.Encode(secrets)
	if err != nil {
		return err
	}
	sealed, err := s.vault.Seal(e.ID, plain)
	if err != nil {
		return err
	}
	e.Webhook.Secrets, e.Webhook.HeaderNames = sealed, slices.Sorted(maps.Keys(secrets.Headers))
	e.Webhook.PublicKey = ""
	if e.Webhook.Signing == endpoint.Ed25519 {
		e.Webhook.PublicKey, err = shown(secrets.Current)
	}
	return err
}

// Secret returns the endpoint's current signing secret, or for Ed25519 its public key.
func (s *Store) Secret(ctx context.Context, tenant, id string) (string, error) {
	e, err := s.registry.Find(ctx, endpoint.Webhook, tenant, id)
	if err != nil {
		return "", err
	}
	secrets, err := Open(s.vault, e)
	if err != nil {
		return "", err
	}
	return shown(secrets.Current)
}

// Rotate stores a pending secret, which signs nothing until Activate is called, and returns it as Secret would. The
// secret is the caller's own, or a new one if own is nil. It replaces any secret that is already pending.
func (s *Store) Rotate(ctx context.Context, tenant, id string, own *string) (string, error) {
	var pending string
	_, err := s.change(ctx, tenant, id, func(e *endpoint.Endpoint, secrets *Secrets) (err error) {
		pending, err = chooseSecret(e.Webhook, own)
		secrets.Pending, e.Webhook.PendingUntil = pending, time.Now().Add(overlap).UTC()
		return err
	})
	if err != nil {
		return "", err
	}
	return shown(pending)
}

// Fingerprint identifies what Rotate has returned, without revealing it.
func Fingerprint(secret string) string { return digest(secret) }

// Activate makes the pending secret the current one, and returns it as Secret would. If fingerprint is not empty,
// Activate fails unless the pending secret has that Fingerprint.
func (s *Store) Activate(ctx context.Context, tenant, id, fingerprint string) (current string, err error) {
	_, err = s.change(ctx, tenant, id, func(e *endpoint.Endpoint, secrets *Secrets) (err error) {
		if !e.Webhook.PendingUntil.After(time.Now()) {
			return ErrNothingPending
		}
		current, err = shown(secrets.Pending)
		if err == nil && fingerprint != "" && fingerprint != Fingerprint(current) {
			return field.Invalid("", "nothing was activated, because a later rotation has replaced that secret")
		}
		secrets.replace(secrets.Pending)
		e.Webhook.PendingUntil = time.Time{}
		return err
	})
	if err != nil {
		return "", err
	}
	return current, nil
}

// change updates a tenant's endpoint. It decrypts the secrets for the change function, and encrypts them again
// afterwards.
func (s *Store) change(ctx context.Context, tenant, id string, change func(*endpoint.Endpoint, *Secrets) error) (*endpoint.Endpoint, error) {
	if _, err := s.registry.Find(ctx, endpoint.Webhook, tenant, id); err != nil {
		return nil, err
	}
	return s.registry.Update(ctx, id, func(e *endpoint.Endpoint) error {
		secrets, err := Open(s.vault, e)
		if err == nil {
			err = change(e, secrets)
		}
		if err != nil {
			return err
		}
		e.Webhook.Updated = time.Now().UTC()
		return s.seal(e, secrets)
	})
}
