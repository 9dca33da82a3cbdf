// Package hook manages transaction hooks: endpoints of one tenant that get only
// its transaction events.
package hook

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// The types of hook.
const (
	Pre  = "PRE_TRANSACTION"
	Post = "POST_TRANSACTION"
)

const (
	// MaxBlockingTimeout is the longest that a ledger is kept waiting for a hook.
	MaxBlockingTimeout = 30 * time.Second

	defaultTimeout = 30
	maxTimeout     = 300
	maxRetries     = 10
	maxName        = 256
)

// A Spec is a hook as a caller gives it. An update replaces all the fields that Blnk also has. Ledgerhook's own
// fields (Events, Blocking, FailOpen, TLS and OAuth2) keep their values if they are left out, so that a client which knows only
// Blnk's fields cannot turn a blocking hook into one that lets everything through.
type Spec struct {
	Name       string `json:"name,omitzero"`
	URL        string `json:"url"`
	Type       string `json:"type" enum:"PRE_TRANSACTION,POST_TRANSACTION"`
	Active     *bool  `json:"active,omitzero" doc:"The default is false."`
	Timeout    int    `json:"timeout,omitzero" doc:"Seconds for each attempt. The default is 30."`
	RetryCount int    `json:"retry_count,omitzero" doc:"Attempts after the first, at most 10."`

	Events   *endpoint.Patterns `json:"events,omitzero" doc:"Other transaction.* types than those that go with the hook's type."`
	Blocking *bool              `json:"blocking,omitzero"`
	FailOpen *bool              `json:"fail_open,omitzero"`

	TLS    *TLSSpec    `json:"tls,omitzero" doc:"A client certificate or a private CA. {} removes them."`
	OAuth2 *OAuth2Spec `json:"oauth2,omitzero" doc:"Client credentials for a bearer token. {} removes them."`
}

// settings applies the spec to a hook's earlier settings, and validates the result. It returns the settings even if
// they are invalid, so that the caller can go on to find the other errors.
func (s *Spec) settings(earlier endpoint.HookSettings) (*endpoint.HookSettings, error) {
	activeErr := field.InvalidIf(s.Active == nil && earlier.Active && earlier.Blocking,
		"active", "must be given for a blocking hook, since the default would turn it off")
	if earlier.Type != s.Type {
		earlier.Events = nil
	}
	h := &endpoint.HookSettings{
		Name: s.Name, URL: s.URL, Type: s.Type, Active: s.Active != nil && *s.Active, Timeout: cmp.Or(s.Timeout, defaultTimeout), RetryCount: s.RetryCount,
		Events: *cmp.Or(s.Events, &earlier.Events), Blocking: *cmp.Or(s.Blocking, &earlier.Blocking), FailOpen: *cmp.Or(s.FailOpen, &earlier.FailOpen),
	}
	return h, field.Join(activeErr, validate(h))
}

// update applies all of the spec but TLS and OAuth2 to a stored hook.
func (s *Spec) update(e *endpoint.Endpoint) error {
	settings, err := s.settings(*e.Hook)
	err = field.Join(err, e.CheckNewURL(e.Hook.URL, settings.URL, s.OAuth2.change()))
	if err != nil {
		return err
	}
	e.Hook = settings
	e.Subscribe(subscription(settings))
	return nil
}

func validate(h *endpoint.HookSettings) error {
	_, urlErr := outbound.ParseURL(h.URL)
	return field.Join(
		field.InvalidIf(h.Type != Pre && h.Type != Post, "type", "%.40q is neither %s nor %s", h.Type, Pre, Post),
		field.In("url", urlErr),
		field.In("events", checkEvents(h.Events)),
		field.InvalidIf(len(h.Name) > maxName, "name", "is longer than %d bytes", maxName),
		field.InvalidIf(h.Timeout < 1 || h.Timeout > maxTimeout, "timeout", "%d is not between 1 and %d seconds", h.Timeout, maxTimeout),
		field.InvalidIf(h.RetryCount < 0 || h.RetryCount > maxRetries, "retry_count", "%d is not between 0 and %d", h.RetryCount, maxRetries),
		field.InvalidIf(h.Blocking && h.Type != Pre, "blocking", "must be false unless the type is %s", Pre),
		field.InvalidIf(h.Blocking && len(h.Events) > 0, "events", "must be empty for a blocking hook, which is asked about every transaction"),
		field.InvalidIf(h.Blocking && Timeout(h) > MaxBlockingTimeout, "timeout", "may be at most %.0f seconds for a blocking hook", MaxBlockingTimeout.Seconds()),
	)
}

func checkEvents(events endpoint.Patterns) error {
	if err := events.Validate(); err != nil {
		return err
	}
	for _, pattern := range events {
		if !strings.HasPrefix(pattern, "transaction.") {
			return fmt.Errorf("%q is not a transaction.* type, and a hook gets no other", pattern)
		}
	}
	return nil
}

// Timeout is the hook's limit for one request.
func Timeout(h *endpoint.HookSettings) time.Duration { return time.Duration(h.Timeout) * time.Second }

// subscription returns the events that a hook is owed. A blocking hook is owed none, because it is called for
// checks instead.
func subscription(h *endpoint.HookSettings) endpoint.Subscription {
	s := endpoint.Subscription{Events: h.Events, Active: h.Active && !h.Blocking, HookType: h.Type}
	switch {
	case len(s.Events) > 0:
	case h.Type == Pre:
		s.Events = endpoint.Patterns{"transaction.queued", "transaction.scheduled"}
	default:
		s.Events = endpoint.Patterns{"transaction.applied", "transaction.inflight", "transaction.void"}
	}
	return s
}

// A View is a hook as the API shows it.
type View = client.Hook
