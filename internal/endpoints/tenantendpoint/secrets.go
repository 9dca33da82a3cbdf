// Package tenantendpoint manages tenants' endpoints: their settings, and their secrets,
// which are stored only encrypted.
package tenantendpoint

import (
	"context"
	"crypto/rand"
	"encoding/base64"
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

func newSecret() string {
	key := make([]byte, 32)
	rand.Read(key)
	return "whsec_" + base64.StdEncoding.EncodeToString(key)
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
	return nil
}

// Secret returns the endpoint's current signing secret.
func (s *Store) Secret(ctx context.Context, tenant, id string) (string, error) {
	e, err := s.registry.Find(ctx, endpoint.Webhook, tenant, id)
	if err != nil {
		return "", err
	}
	secrets, err := Open(s.vault, e)
	if err != nil {
		return "", err
	}
	return secrets.Current, nil
}

// Rotate creates and returns a pending secret, which signs nothing until Activate is called. It replaces any
// secret that is already pending.
func (s *Store) Rotate(ctx context.Context, tenant, id string) (string, error) {
	pending := newSecret()
	_, err := s.change(ctx, tenant, id, func(e *endpoint.Endpoint, secrets *Secrets) error {
		secrets.Pending, e.Webhook.PendingUntil = pending, time.Now().Add(overlap).UTC()
		return nil
	})
	return pending, err
}

// Fingerprint identifies a secret without revealing it.
func Fingerprint(secret string) string { return digest(secret) }

// Activate makes the pending secret the current one, and returns it. If fingerprint is not empty, Activate fails
// unless the pending secret has that Fingerprint.
func (s *Store) Activate(ctx context.Context, tenant, id, fingerprint string) (current string, err error) {
	_, err = s.change(ctx, tenant, id, func(e *endpoint.Endpoint, secrets *Secrets) error {
		now := time.Now()
		if !e.Webhook.PendingUntil.After(now) {
			return ErrNothingPending
		}
		if fingerprint != "" && fingerprint != Fingerprint(secrets.Pending) {
			return field.Invalid("", "nothing was activated, because a later rotation has replaced that secret")
		}
		kept := slices.DeleteFunc(secrets.Retiring, func(old retiring) bool { return !old.Until.After(now) })
		kept = append(kept, retiring{Secret: secrets.Current, Until: now.Add(overlap).UTC()})
		secrets.Retiring = kept[max(len(kept)-maxRetiring, 0):]
		secrets.Current, secrets.Pending, e.Webhook.PendingUntil = secrets.Pending, "", time.Time{}
		current = secrets.Current
		return nil
	})
	return current, err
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
