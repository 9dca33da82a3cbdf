package endpoint

import (
	"fmt"
	"math"
	"net/http"
	"net/url"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
)

// GlobalSettings are what others need to know of the global webhook. The rest is
// in its service's environment.
type GlobalSettings struct {
	Origin string        `json:"origin"`
	Format format.Format `json:"format"`
}

// HookSettings are a hook as its owner gave it.
type HookSettings struct {
	Name   string `json:"name"`
	URL    string `json:"url"`
	Type   string `json:"type"`
	Active bool   `json:"active"`
	// Timeout is in seconds.
	Timeout    int `json:"timeout"`
	RetryCount int `json:"retry_count"`
	// Events is empty for the types that go with Type.
	Events   Patterns `json:"events"`
	Blocking bool     `json:"blocking"`
	FailOpen bool     `json:"fail_open"`
}

// WebhookSettings are a tenant's endpoint, but for its subscription.
type WebhookSettings struct {
	URL         string        `json:"url"`
	Format      format.Format `json:"format"`
	Description string        `json:"description,omitzero"`
	// Timeout, in seconds, and Schedule are zero for the operator's settings.
	Timeout   float64   `json:"timeout,omitzero"`
	Schedule  string    `json:"schedule,omitzero"`
	RateLimit float64   `json:"rate_limit,omitzero"`
	Paused    bool      `json:"paused,omitzero"`
	Updated   time.Time `json:"updated"`

	// Secrets has the signing secrets and the values of the headers.
	Secrets      vault.Sealed `json:"secrets"`
	HeaderNames  []string     `json:"header_names,omitempty"`
	PendingUntil time.Time    `json:"pending_until,omitzero"`

	// IdempotencyKey is the hash of the creation's.
	IdempotencyKey string `json:"idempotency_key,omitzero"`
}

// Render spells an event as the endpoint gets it, and sets the headers that go with that.
func (e *Endpoint) Render(entry *eventlog.Entry, header http.Header) []byte {
	switch {
	case e.Hook != nil:
		// An event that was owed before a change of type is sent as what it was owed as.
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

// Describe returns the endpoint's URL, without any password, and what its owner calls it.
func (e *Endpoint) Describe() (address, description string) {
	switch {
	case e.Hook != nil:
		parsed, _ := url.Parse(e.Hook.URL) // it was checked when it was given
		return parsed.Redacted(), e.Hook.Name
	case e.Webhook != nil:
		return e.Webhook.URL, e.Webhook.Description
	default:
		return e.Global.Origin, ""
	}
}

// CheckRate checks a limit in requests a second, where 0 is none.
func CheckRate(rate float64) error {
	const least, most = 0.01, 10_000
	if rate != 0 && (math.IsNaN(rate) || rate < least || rate > most) {
		return fmt.Errorf("%v is neither 0 nor between %v and %d requests a second", rate, least, most)
	}
	return nil
}
