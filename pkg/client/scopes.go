package client

// A Scope is one kind of thing that a tenant's key may do, always for its own tenant only. No scope includes another.
type Scope string

// The scopes of a key.
const (
	// ScopePublish allows publishing events.
	ScopePublish Scope = "publish"
	// ScopeRead allows reading endpoints, deliveries, events and the record of changes, but no secrets.
	ScopeRead Scope = "read"
	// ScopeManage allows changing endpoints, reading their secrets, and retrying, skipping and replaying deliveries.
	ScopeManage Scope = "manage"
)

// DefaultScopes returns the scopes of a key that was made without any.
func DefaultScopes() []Scope { return []Scope{ScopeRead, ScopeManage} }
