package api

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/web/apikey"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const tenantHeader = "X-Ledgerhook-Tenant"

// access says who may call a route. The zero value, master, requires the master key.
type access int

const (
	master access = iota
	// tenantKey accepts the master key, and also a tenant's key for its own tenant.
	tenantKey
	// open requires no key. The route is public, or its handler verifies a signature.
	open
)

// A call is a request whose caller is known.
type call struct {
	*http.Request
	tenant string
	// named is set if the request says which tenant it is for.
	named bool
	// key is the tenant's key that the caller sent. It is nil for the master key.
	key *client.Key
	// endTurn gives back the call's part of the budget. A handler that goes on to wait calls it early.
	endTurn func()
	// trail is set once the call has been authorized.
	trail *changes.Trail
}

// authenticate finds out who is calling.
func (r *router) authenticate(request *http.Request, op *operation) (c *call, err error) {
	c = &call{Request: request, tenant: event.DefaultTenant}
	if op.access != open {
		c.key, err = r.identify(request)
	}
	return c, err
}

// authorize sets the tenant that the call is for, and returns an error unless the caller may use the route for it.
func (c *call) authorize(op *operation) error {
	if op.access == open {
		return nil
	}
	if c.key != nil {
		c.tenant = c.key.Tenant
	}
	name := "tenant"
	if inPath := c.PathValue("tenant"); inPath != "" {
		c.tenant, c.named = inPath, true
	} else if inQuery := c.URL.Query()["tenant"]; len(inQuery) > 0 && slices.Contains(op.query, "tenant") {
		c.tenant, c.named = strings.Join(inQuery, ","), true
	} else if named := c.Header.Values(tenantHeader); len(named) > 0 {
		// An empty or repeated header is a mistake. It is left to fail validation below, because falling back to
		// the default tenant would hide it.
		c.tenant, c.named, name = strings.Join(named, ","), true, tenantHeader
	}
	switch {
	case c.key != nil && op.access == master:
		return refuse(http.StatusForbidden, "this route needs the master key").coded("AUTH_MASTER_KEY_REQUIRED")
	case c.key != nil && c.tenant != c.key.Tenant:
		return refuse(http.StatusForbidden, "this key is for another tenant")
	case c.key != nil && !c.key.Has(op.neededScope()):
		return lacksScope(op.neededScope())
	default:
		return field.Rename(event.ValidateTenant(c.tenant), "tenant", name)
	}
}

func (op *operation) neededScope() client.Scope {
	if strings.HasPrefix(op.route, http.MethodGet+" ") {
		return cmp.Or(op.scope, client.ScopeRead)
	}
	return cmp.Or(op.scope, client.ScopeManage)
}

func lacksScope(scope client.Scope) *problem {
	return refuse(http.StatusForbidden, "this needs the master key, or a key with the scope %s", scope)
}

// identify returns the tenant's key that a request has, or nil for the master key.
func (r *router) identify(request *http.Request) (*client.Key, error) {
	text := keyFromHeader(request.Header)
	// A caller may well have the right key, and a publisher sends its event again after a 503 but not after a 401.
	const lost = "the server has lost its master key; its log, and /readyz on its health port, say what to do"
	if text == "" && r.masterLost {
		return nil, refuse(http.StatusServiceUnavailable, lost)
	}
	if text == "" {
		return nil, refuse(http.StatusUnauthorized, "send the API key as X-Blnk-Key: KEY or Authorization: Bearer KEY").coded("AUTH_MISSING_API_KEY")
	}
	if r.isMaster(text) {
		return nil, nil
	}
	if err := r.limits.tenants.Precheck(text); err != nil {
		return nil, err
	}
	key, err := r.keys.Identify(request.Context(), text)
	if expired, ok := errors.AsType[*apikey.ExpiredError](err); ok {
		return nil, refuse(http.StatusUnauthorized, "%v", expired).coded("AUTH_INVALID_API_KEY")
	}
	if errors.Is(err, store.ErrNotFound) && r.masterLost {
		return nil, refuse(http.StatusServiceUnavailable, lost)
	}
	if errors.Is(err, store.ErrNotFound) {
		return nil, refuse(http.StatusUnauthorized, "the API key is not valid").coded("AUTH_INVALID_API_KEY")
	}
	return &key, err
}

// isMaster reports whether text is the master key. It compares hashes, so that the time it takes reveals neither
// the key's text nor its length.
func (r *router) isMaster(text string) bool {
	hash := sha256.Sum256([]byte(text))
	return subtle.ConstantTimeCompare(hash[:], r.masterHash[:]) == 1 && !r.masterLost
}

func keyFromHeader(header http.Header) string {
	if key := header.Get("X-Blnk-Key"); key != "" {
		return key
	}
	if scheme, key, _ := strings.Cut(header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(key)
	}
	return ""
}
