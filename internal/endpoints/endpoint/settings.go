package endpoint

import (
	"fmt"
	"math"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// GlobalSettings are what other services need to know about the global webhook. Its remaining settings are in the
// environment of the global-webhook service.
type GlobalSettings struct {
	Origin string        `json:"origin"`
	Format format.Format `json:"format"`
	// PublicKey is set if the requests are signed with Ed25519.
	PublicKey string `json:"public_key,omitzero"`
}

// A Signing is a kind of signature.
type Signing string

// The kinds of signature.
const (
	HMAC    Signing = "hmac"
	Ed25519 Signing = "ed25519"
)

// EnvDecode reads the name of a Signing.
func (s *Signing) EnvDecode(text string) error {
	name := Signing(strings.ToLower(strings.TrimSpace(text)))
	if name != HMAC && name != Ed25519 {
		return fmt.Errorf("%.40q is neither %s nor %s", text, HMAC, Ed25519)
	}
	*s = name
	return nil
}

// Check returns an error unless requests in the format can be signed in this way.
func (s Signing) Check(f format.Format) error {
	if s == Ed25519 && f.Scheme() != signature.Standard {
		return fmt.Errorf("%s needs a format with Standard signatures, and %s has its own", s, f)
	}
	return nil
}

// HookSettings are the settings of a hook, as its owner gave them.
type HookSettings struct {
	Name   string `json:"name"`
	URL    string `json:"url"`
	Type   string `json:"type"`
	Active bool   `json:"active"`
	// Timeout is in seconds.
	Timeout    int `json:"timeout"`
	RetryCount int `json:"retry_count"`
	// Events is empty if the hook gets the default event types for its Type.
	Events   Patterns `json:"events"`
	Blocking bool     `json:"blocking"`
	FailOpen bool     `json:"fail_open"`
}

// WebhookSettings are the settings of a tenant's endpoint, except for its Subscription.
type WebhookSettings struct {
	URL         string        `json:"url"`
	Format      format.Format `json:"format"`
	Description string        `json:"description,omitzero"`
	// Timeout is in seconds. When Timeout or Schedule is zero, the operator's setting applies.
	Timeout   float64   `json:"timeout,omitzero"`
	Schedule  string    `json:"schedule,omitzero"`
	RateLimit float64   `json:"rate_limit,omitzero"`
	Paused    bool      `json:"paused,omitzero"`
	Updated   time.Time `json:"updated"`

	// Pull is set for a pull endpoint, whose URL is empty. Acked is how far the endpoint had acked when it last
	// stopped being one.
	Pull  *PullSettings `json:"pull,omitzero"`
	Acked Place         `json:"acked,omitzero"`

	// Signing is empty in a record from before there was a choice, and then means HMAC.
	Signing Signing `json:"signing,omitzero"`
	// PublicKey belongs to the current private key, if Signing is Ed25519.
	PublicKey string `json:"public_key,omitzero"`

	// Secrets has the signing secrets and the values of the headers.
	Secrets      vault.Sealed `json:"secrets"`
	HeaderNames  []string     `json:"header_names,omitempty"`
	PendingUntil time.Time    `json:"pending_until,omitzero"`

	// IdempotencyKey is the hash of the idempotency key of the request that created the endpoint.
	IdempotencyKey string `json:"idempotency_key,omitzero"`
}

// Render serializes an event in the endpoint's format, and sets the headers that belong to that format.
func (e *Endpoint) Render(entry *eventlog.Entry, header http.Header) []byte {
	switch {
	case e.Hook != nil:
		// If the hook's type has changed since the event became owed, the event is sent with the earlier type.
		if owed := e.At(entry.Sequence); owed.Active {
			return format.RenderHook(e.ID, owed.HookType, entry, header)
		}
		return format.RenderHook(e.ID, e.Hook.Type, entry, header)
	case e.Webhook != nil:
		return e.Webhook.Format.Render(entry, header)
	default:
		return e.Global.Format.Render(entry, header)
	}
}

// Describe returns the endpoint's URL, without any password or Slack token, and the name or description that its owner
// gave it.
func (e *Endpoint) Describe() (address, description string) {
	switch {
	case e.Hook != nil:
		parsed, _ := url.Parse(e.Hook.URL) // the URL was validated when it was stored
		return parsed.Redacted(), e.Hook.Name
	case e.Webhook != nil:
		return MaskURL(e.Webhook.URL, e.Webhook.Format), e.Webhook.Description
	default:
		return e.Global.Origin, ""
	}
}

// Mask stands for the part of a URL that MaskURL leaves out.
const Mask = "/…"

// MaskURL returns a tenant's URL as it may be displayed. Of a Slack URL that is only the origin, because whoever has the
// path can post to the channel.
func MaskURL(address string, f format.Format) string {
	if f != format.Slack || address == "" {
		return address
	}
	parsed, err := url.Parse(address)
	if err != nil {
		return Mask
	}
	return parsed.Scheme + "://" + parsed.Host + Mask
}

// PublicKey returns the key that verifies the endpoint's requests, or "" if they are signed with a shared secret.
func (e *Endpoint) PublicKey() string {
	switch {
	case e.Webhook != nil:
		return e.Webhook.PublicKey
	case e.Global != nil:
		return e.Global.PublicKey
	default:
		return ""
	}
}

// CheckRate validates a rate limit in requests a second. A rate of 0 means no limit.
func CheckRate(rate float64) error {
	const least, most = 0.01, 10_000
	if rate != 0 && (math.IsNaN(rate) || rate < least || rate > most) {
		return fmt.Errorf("%v is neither 0 nor between %v and %d requests a second", rate, least, most)
	}
	return nil
}
