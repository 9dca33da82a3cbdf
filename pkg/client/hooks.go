package client

import (
	"context"
	"net/http"
	"net/url"
	"time"
)

// The types of hook.
const (
	PreTransaction  = "PRE_TRANSACTION"
	PostTransaction = "POST_TRANSACTION"
)

// A HookSpec creates or replaces a hook. In ReplaceHook, a nil Events, Blocking, FailOpen, TLS or OAuth2 stays as it
// is, and every other field is replaced.
type HookSpec struct {
	Name string `json:"name,omitzero"`
	URL  string `json:"url"`
	// Type is PreTransaction or PostTransaction.
	Type string `json:"type"`
	// Active must be true for the hook to be called. Nil means false, and is refused for an active blocking hook.
	Active *bool `json:"active,omitzero"`
	// Timeout is the seconds for each attempt. 0 selects 30.
	Timeout int `json:"timeout,omitzero"`
	// RetryCount is the attempts after the first, at most 10.
	RetryCount int `json:"retry_count,omitzero"`
	// Events are transaction.* types to send in place of those that go with Type.
	Events *[]string `json:"events,omitzero"`
	// Blocking makes a PreTransaction hook one that Check asks. FailOpen allows a transaction if it does not respond.
	Blocking *bool   `json:"blocking,omitzero"`
	FailOpen *bool   `json:"fail_open,omitzero"`
	TLS      *TLS    `json:"tls,omitzero"`
	OAuth2   *OAuth2 `json:"oauth2,omitzero"`
}

// A Hook is a URL of the operator's that gets one tenant's transactions.
type Hook struct {
	ID string `json:"id"`
	// HookID repeats ID, under the name that Blnk's SDKs read.
	HookID string `json:"hook_id"`
	Name   string `json:"name"`
	URL    string `json:"url"`
	Type   string `json:"type"`
	Active bool   `json:"active"`
	// Timeout is in seconds.
	Timeout    int `json:"timeout"`
	RetryCount int `json:"retry_count"`
	// Events is empty if the hook gets the types that go with its Type.
	Events    []string    `json:"events"`
	Blocking  bool        `json:"blocking"`
	FailOpen  bool        `json:"fail_open"`
	TLS       *TLSInfo    `json:"tls,omitzero"`
	OAuth2    *OAuth2Info `json:"oauth2,omitzero"`
	CreatedAt time.Time   `json:"created_at"`
	// LastRun is the time of the latest request, and is zero before the first. LastSuccess is its result.
	LastRun     time.Time `json:"last_run"`
	LastSuccess bool      `json:"last_success"`
}

func hookPath(id string) string { return "/hooks/" + url.PathEscape(id) }

// CreateHook creates a hook, which gets what is published from now on. Like the other calls for hooks, it needs the
// master key.
func (c *Client) CreateHook(ctx context.Context, spec HookSpec) (Hook, error) {
	return call[Hook](ctx, c, http.MethodPost, "/hooks", spec)
}

// Hooks lists the tenant's hooks, oldest first.
func (c *Client) Hooks(ctx context.Context) ([]Hook, error) {
	return call[[]Hook](ctx, c, http.MethodGet, "/hooks", nil)
}

// Hook returns one hook.
func (c *Client) Hook(ctx context.Context, id string) (Hook, error) {
	return call[Hook](ctx, c, http.MethodGet, hookPath(id), nil)
}

// ReplaceHook gives a hook new settings.
func (c *Client) ReplaceHook(ctx context.Context, id string, spec HookSpec) (Hook, error) {
	return call[Hook](ctx, c, http.MethodPut, hookPath(id), spec)
}

// DeleteHook removes a hook, and drops what it is still owed.
func (c *Client) DeleteHook(ctx context.Context, id string) error {
	return c.Do(ctx, http.MethodDelete, hookPath(id), nil, nil)
}
