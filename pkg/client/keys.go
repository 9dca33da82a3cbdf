package client

import (
	"context"
	"net/http"
	"slices"
	"time"
)

// A Key lets its holder do what its scopes allow for one tenant, and nothing else.
type Key struct {
	ID        string    `json:"id"`
	Tenant    string    `json:"instance_id"`
	Name      string    `json:"name"`
	CreatedAt time.Time `json:"created_at"`
	// Scopes is a pointer so that keys can be compared with ==. Has reads it.
	Scopes *[]Scope `json:"scopes,omitempty"`
	// ExpiresAt is nil for a key that does not expire.
	ExpiresAt *time.Time `json:"expires_at,omitempty"`
	// LastUsedAt is nil for a key that has not been used. It can be a minute behind.
	LastUsedAt *time.Time `json:"last_used_at,omitempty" doc:"It can be a minute behind."`
	// Key is the secret text. Only CreateKey returns it.
	Key string `json:"key,omitempty"`
}

// Has reports whether the key has the scope.
func (k Key) Has(scope Scope) bool {
	if k.Scopes == nil {
		return slices.Contains(DefaultScopes(), scope)
	}
	return slices.Contains(*k.Scopes, scope)
}

// A KeySpec describes a new key.
type KeySpec struct {
	// Name says whose it is, or what it is for.
	Name string `json:"name,omitempty"`
	// Scopes is DefaultScopes if it is nil.
	Scopes *[]Scope `json:"scopes,omitempty" doc:"Any of publish, read and manage. The default is read and manage."`
	// ExpiresAt is when the key and its portal sessions stop working. By default they never do.
	ExpiresAt *time.Time `json:"expires_at,omitempty" doc:"By default, the key does not expire."`
}

// CreateKey makes a key for the tenant. It needs the master key.
func (c *Client) CreateKey(ctx context.Context, spec KeySpec) (Key, error) {
	return call[Key](ctx, c, http.MethodPost, c.instancePath("keys"), spec)
}

// Keys lists the tenant's keys. It needs the master key.
func (c *Client) Keys(ctx context.Context) ([]Key, error) {
	return call[[]Key](ctx, c, http.MethodGet, c.instancePath("keys"), nil)
}

// RevokeKey ends a key at once. It needs the master key.
func (c *Client) RevokeKey(ctx context.Context, id string) error {
	return c.Do(ctx, http.MethodDelete, c.instancePath("keys", id), nil, nil)
}
