package client

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// An EndpointSpec creates or changes an endpoint. A nil field takes its default
// on creation, and stays as it is on a change.
type EndpointSpec struct {
	URL *string `json:"url,omitempty" doc:"Required on creation, unless mode is pull."`
	// Mode is "push", the default, or "pull". A pull endpoint has no URL: see Feed and Ack.
	Mode *string `json:"mode,omitempty" enum:"push,pull"`
	// Events are types, or families such as "payout.*". None at all means every type.
	Events      *[]string `json:"events,omitempty"`
	Format      *string   `json:"format,omitempty" enum:"standard,blnk,blindpay,cloudevents,bluvo,raw,slack"`
	Description *string   `json:"description,omitempty"`
	// Headers replace all earlier ones. Their values are never shown again.
	Headers *map[string]string `json:"headers,omitempty"`
	// Timeout is the timeout of each attempt, up to 60 seconds. 0 selects the operator's setting.
	Timeout *Seconds `json:"timeout,omitempty"`
	// RetrySchedule is the waits between attempts. An empty one selects the operator's setting.
	RetrySchedule *Schedule `json:"retry_schedule,omitempty"`
	// RateLimit is in requests a second, across all replicas. 0 means no limit.
	RateLimit *float64 `json:"rate_limit,omitempty"`
	// Ordered sends one event at a time, in the log's order. An event that fails blocks the events after it.
	Ordered *bool `json:"ordered,omitempty"`
	// OrderBy lists paths such as "data.source" or "subject". Events that share a value there are sent in the
	// log's order, and all others in parallel. It replaces Ordered, and an empty list turns it off.
	OrderBy *[]string `json:"order_by,omitempty"`
	// Filter is a JSON object over type, source, subject and data, such as {"data":{"amount":{"$gte":100}}}. Of the
	// events that are published from now on, only those that match it are sent. {} removes it.
	Filter *json.RawMessage `json:"filter,omitempty"`
	// Signing is "hmac", the default, or "ed25519". A change makes a new secret or key, which signs at once. The old
	// one signs beside it for 24 hours.
	Signing *string `json:"signing,omitempty" enum:"hmac,ed25519"`
	// Secret is the caller's own signing secret, or for "ed25519" a "whsk_" private key. It is taken only on creation:
	// see RotateSecretTo.
	Secret *string `json:"secret,omitempty"`
	// TLS and OAuth2 each replace all of the earlier settings, and an empty one removes them. A stored key is kept
	// if a certificate comes without one, and a stored client secret if the token URL and the client's id stay the same.
	TLS    *TLS    `json:"tls,omitempty"`
	OAuth2 *OAuth2 `json:"oauth2,omitempty"`
	// AlertEmails are up to 10 addresses that are mailed when the endpoint starts failing, is disabled or recovers. They
	// replace all earlier ones, and are refused unless the operator has turned mail on.
	AlertEmails *[]string `json:"alert_emails,omitempty"`
	// Active pauses the endpoint if it is false. True resumes a paused endpoint, and also enables a disabled one.
	Active *bool `json:"active,omitempty"`
}

// An Endpoint is a URL of a tenant's that gets its events.
type Endpoint struct {
	ID            string          `json:"id"`
	Tenant        string          `json:"instance_id"`
	URL           string          `json:"url"`
	Events        []string        `json:"events"`
	Format        string          `json:"format"`
	Description   string          `json:"description"`
	HeaderNames   []string        `json:"header_names"`
	Timeout       Seconds         `json:"timeout"`
	RetrySchedule Schedule        `json:"retry_schedule,omitempty"`
	RateLimit     float64         `json:"rate_limit"`
	Ordered       bool            `json:"ordered"`
	OrderBy       []string        `json:"order_by"`
	Filter        json.RawMessage `json:"filter,omitempty"`
	Signing       string          `json:"signing" enum:"hmac,ed25519"`
	// PublicKey verifies the requests if Signing is "ed25519".
	PublicKey string      `json:"public_key,omitempty"`
	TLS       *TLSInfo    `json:"tls,omitempty"`
	OAuth2    *OAuth2Info `json:"oauth2,omitempty"`
	Mode      string      `json:"mode" enum:"push,pull"`
	// AckedSequence is how far a pull endpoint has acked.
	AckedSequence *uint64 `json:"acked_sequence,omitempty"`
	// AlertEmails are mailed when the endpoint starts failing, is disabled or recovers.
	AlertEmails []string `json:"alert_emails"`
	// Active is false in the states paused and disabled, in which the endpoint's events wait instead of being
	// sent.
	Active bool   `json:"active"`
	State  string `json:"state" enum:"active,failing,paused,disabled"`
	// Reason says why the endpoint is failing or disabled.
	Reason string `json:"reason,omitempty"`
	// PendingSecretUntil is when a secret that has not been activated expires.
	PendingSecretUntil *time.Time `json:"pending_secret_until,omitempty"`
	// LastEventAt is the time of the latest request to the endpoint, not counting test events.
	LastEventAt *time.Time `json:"last_event_at"`
	CreatedAt   time.Time  `json:"created_at"`
	UpdatedAt   time.Time  `json:"updated_at"`
	// Warnings name a certificate that expires within 30 days. In the response to a change, they also name event types
	// that are not in the catalogue.
	Warnings []string `json:"warnings,omitempty"`
}

// A CreatedEndpoint is the response to CreateEndpoint.
type CreatedEndpoint struct {
	ID       string   `json:"id"`
	Warnings []string `json:"warnings,omitempty"`
}

// An Attempt is one request to an endpoint.
type Attempt struct {
	Endpoint  string `json:"endpoint_id"`
	Sequence  uint64 `json:"sequence"`
	WebhookID string `json:"webhook_id"`
	Tenant    string `json:"tenant"`
	Type      string `json:"type"`
	// Cause is empty in the ordinary course of a delivery.
	Cause    string    `json:"cause,omitempty"`
	Number   int       `json:"attempt"`
	Time     time.Time `json:"time"`
	Duration Seconds   `json:"duration_seconds"`
	// Status is 0 if there was no response, and Error then says why.
	Status  int    `json:"status"`
	Error   string `json:"error,omitempty"`
	Answer  string `json:"answer"`
	Success bool   `json:"success"`
	// Outcome is the state in which the attempt left its delivery.
	Outcome string     `json:"outcome" enum:"delivered,waiting,failed,expired,cancelled,filtered"`
	Next    *time.Time `json:"next_attempt_at,omitempty"`
	// ResponseHeaders has only the receiver's request ids after an ordinary success. It is nil if none were kept.
	ResponseHeaders *ResponseHeaders `json:"response_headers,omitempty"`
}

// An EventType is an entry of the catalogue.
type EventType struct {
	Name        string          `json:"name"`
	Description string          `json:"description"`
	Example     json.RawMessage `json:"example"`
}

func (c *Client) instancePath(parts ...string) string {
	path := []string{"/v1/instances", cmp.Or(c.config.Tenant, event.DefaultTenant)}
	for _, part := range parts {
		path = append(path, url.PathEscape(part))
	}
	return strings.Join(path, "/")
}

func (c *Client) endpointPath(parts ...string) string {
	return c.instancePath(append([]string{"webhook-endpoints"}, parts...)...)
}

func call[T any](ctx context.Context, c *Client, method, path string, in any) (out T, err error) {
	err = c.Do(ctx, method, path, in, &out)
	return out, err
}

// CreateEndpoint creates an endpoint, which gets what is published from now on.
// With an idempotency key, repeating the call creates nothing more.
func (c *Client) CreateEndpoint(ctx context.Context, spec EndpointSpec, idempotencyKey string) (created CreatedEndpoint, err error) {
	header := http.Header{}
	if idempotencyKey != "" {
		header.Set("Idempotency-Key", idempotencyKey)
	}
	err = c.do(ctx, http.MethodPost, c.endpointPath(), header, spec, &created)
	return created, err
}

// Endpoints lists the tenant's endpoints, oldest first.
func (c *Client) Endpoints(ctx context.Context) ([]Endpoint, error) {
	return call[[]Endpoint](ctx, c, http.MethodGet, c.endpointPath(), nil)
}

// Endpoint returns one endpoint.
func (c *Client) Endpoint(ctx context.Context, id string) (Endpoint, error) {
	return call[Endpoint](ctx, c, http.MethodGet, c.endpointPath(id), nil)
}

// UpdateEndpoint changes the fields that the spec sets.
func (c *Client) UpdateEndpoint(ctx context.Context, id string, spec EndpointSpec) (Endpoint, error) {
	return call[Endpoint](ctx, c, http.MethodPatch, c.endpointPath(id), spec)
}

// DeleteEndpoint removes an endpoint, and drops what it is still owed.
func (c *Client) DeleteEndpoint(ctx context.Context, id string) error {
	return c.Do(ctx, http.MethodDelete, c.endpointPath(id), nil, nil)
}

// Secret returns the secret that signs the endpoint's requests. If they are signed with Ed25519, it returns the
// public key, as do RotateSecret and RotateSecretTo.
func (c *Client) Secret(ctx context.Context, id string) (string, error) {
	return c.secret(ctx, http.MethodGet, c.endpointPath(id, "secret"), nil)
}

// RotateSecret returns a new secret. The secret signs nothing until ActivateSecret is called, and expires if it is
// not activated within 24 hours.
func (c *Client) RotateSecret(ctx context.Context, id string) (string, error) {
	return c.secret(ctx, http.MethodPost, c.endpointPath(id, "secret", "rotate"), nil)
}

// RotateSecretTo is like RotateSecret, with a secret or a private key of the caller's own.
func (c *Client) RotateSecretTo(ctx context.Context, id, secret string) (string, error) {
	return c.secret(ctx, http.MethodPost, c.endpointPath(id, "secret", "rotate"), struct {
		Secret string `json:"secret"`
	}{Secret: secret})
}

// ActivateSecret starts signing with the secret from RotateSecret. If the endpoint's format allows several
// signatures, requests are also signed with the old secret for 24 hours.
func (c *Client) ActivateSecret(ctx context.Context, id string) error {
	return c.Do(ctx, http.MethodPost, c.endpointPath(id, "secret", "activate"), nil, nil)
}

func (c *Client) secret(ctx context.Context, method, path string, in any) (string, error) {
	response, err := call[struct {
		Key string `json:"key"`
	}](ctx, c, method, path, in)
	return response.Key, err
}

// TestEndpoint sends the catalogue's example of a type to this endpoint alone.
// With no type it picks one that the endpoint wants.
func (c *Client) TestEndpoint(ctx context.Context, id, eventType string) (Attempt, error) {
	return call[Attempt](ctx, c, http.MethodPost, c.endpointPath(id, "test"), struct {
		Event string `json:"event,omitempty"`
	}{Event: eventType})
}

// EventTypes returns the catalogue.
func (c *Client) EventTypes(ctx context.Context) ([]EventType, error) {
	return call[[]EventType](ctx, c, http.MethodGet, "/v1/event-types", nil)
}
