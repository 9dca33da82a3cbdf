package apikey

import (
	"fmt"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// An ExpiredError says that a key was right, and has expired. It wraps store.ErrNotFound, so that code which does not
// know of it treats the key as revoked.
type ExpiredError struct{ At time.Time }

func (e *ExpiredError) Error() string {
	return fmt.Sprintf("the API key expired at %s; ask for a new one", e.At.Format(time.RFC3339))
}

func (e *ExpiredError) Unwrap() error { return store.ErrNotFound }

func (r *record) scopes() []client.Scope {
	if len(r.Scopes) == 0 {
		return client.DefaultScopes()
	}
	return r.Scopes
}

func (r *record) checkExpiry() error {
	if r.Expires != nil && !time.Now().Before(*r.Expires) {
		return &ExpiredError{At: *r.Expires}
	}
	return nil
}

// NeedsFormat keeps the first release from reading a key with an expiry or with fewer rights than the default. That
// release knows neither, and would take the key for a full one.
func (r *record) NeedsFormat() int {
	if r.Expires != nil || !slices.Contains(r.scopes(), client.ScopeRead) || !slices.Contains(r.scopes(), client.ScopeManage) {
		return 2
	}
	return 1
}

// grant validates the scopes and the expiry of spec, and gives them to r.
func (r *record) grant(spec client.KeySpec) error {
	known := []client.Scope{client.ScopePublish, client.ScopeRead, client.ScopeManage}
	if spec.Scopes != nil && len(*spec.Scopes) == 0 {
		return field.Invalid("scopes", "is empty; give publish, read or manage, or leave it out for read and manage")
	}
	if spec.Scopes != nil {
		for _, scope := range *spec.Scopes {
			if !slices.Contains(known, scope) {
				return field.Invalid("scopes", "%.40q is not publish, read or manage", scope)
			}
		}
		r.Scopes = slices.DeleteFunc(known, func(scope client.Scope) bool { return !slices.Contains(*spec.Scopes, scope) })
	}
	if r.Tenant == event.SystemTenant && slices.Contains(r.Scopes, client.ScopePublish) {
		return field.Invalid("scopes", "cannot have publish in the tenant %q, which is reserved for Ledgerhook's own events", r.Tenant)
	}
	if spec.ExpiresAt == nil {
		return nil
	}
	const lastYear = 9999 // of RFC 3339
	r.Expires = new(spec.ExpiresAt.UTC())
	if r.checkExpiry() != nil || r.Expires.Year() > lastYear {
		return field.Invalid("expires_at", "%s is not a time between now and the year %d", r.Expires.Format(time.RFC3339), lastYear)
	}
	return nil
}
