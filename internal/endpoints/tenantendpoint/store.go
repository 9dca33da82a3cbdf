package tenantendpoint

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// ErrKeyReused is returned when an idempotency key was already used with a different request.
var ErrKeyReused = errors.New("this Idempotency-Key was used for a different request")

// Config is the operator's rules for tenants' endpoints.
type Config struct {
	DefaultFormat format.Format  `env:"DEFAULT_FORMAT, default=standard"`
	Max           settings.Count `env:"MAX_ENDPOINTS, default=25"`
	Guard         outbound.Guard
	// MailIsOn is not a setting. It says whether alert_emails would get any mail.
	MailIsOn bool
}

// A Store keeps tenants' endpoints in the registry. Its methods return store.ErrNotFound for an endpoint of
// another tenant.
type Store struct {
	config    Config
	js        jetstream.JetStream
	registry  *endpoint.Registry
	vault     *vault.Vault
	catalogue *catalogue.Catalogue
}

// NewStore returns a handle on the endpoints.
func NewStore(config Config, js jetstream.JetStream, registry *endpoint.Registry, v *vault.Vault, types *catalogue.Catalogue) *Store {
	return &Store{
		config:    config,
		js:        js,
		registry:  registry,
		vault:     v,
		catalogue: types,
	}
}

// Create stores an endpoint, which is owed what is published from now on. An
// idempotency key, if given, is remembered for as long as that endpoint exists.
func (s *Store) Create(ctx context.Context, tenant string, spec *client.EndpointSpec, idempotencyKey string) (client.CreatedEndpoint, error) {
	e := s.newEndpoint(tenant)
	// Marshal fails only on a number or a filter that apply refuses.
	request, _ := json.Marshal(spec) //nolint:gosec // only its digest is kept, and that is encrypted
	secrets := &Secrets{Request: digest(string(request))}
	sub, err := s.apply(ctx, spec, e, secrets, endpoint.Subscription{Active: true})
	if err == nil {
		err = s.seal(e, secrets)
	}
	if err != nil {
		return client.CreatedEndpoint{}, err
	}
	created := client.CreatedEndpoint{ID: e.ID}
	if created.Warnings, err = s.warnings(ctx, spec); err != nil {
		return client.CreatedEndpoint{}, err
	}
	created.Warnings = append(created.Warnings, standingWarnings(e)...)

	terms, same := endpoint.Creation{Subscription: sub, Limit: int(s.config.Max)}, true
	if idempotencyKey != "" {
		e.Webhook.IdempotencyKey = digest(idempotencyKey)
		terms.Exists = func(other *endpoint.Endpoint) bool {
			if other.Webhook.IdempotencyKey != e.Webhook.IdempotencyKey {
				return false
			}
			theirs, err := Open(s.vault, other)
			created.ID, same = other.ID, err == nil && theirs.Request == secrets.Request
			return true
		}
	}
	switch err := s.registry.Create(ctx, e, terms); {
	case errors.As(err, new(*endpoint.LimitError)):
		return client.CreatedEndpoint{}, field.Invalid("", "%w endpoints; delete one, or have the operator raise LEDGERHOOK_MAX_ENDPOINTS", err)
	case !same:
		return client.CreatedEndpoint{}, ErrKeyReused
	case err != nil && !errors.Is(err, endpoint.ErrExists):
		return client.CreatedEndpoint{}, err
	}
	return created, nil
}

func (s *Store) newEndpoint(tenant string) *endpoint.Endpoint {
	return &endpoint.Endpoint{
		ID: "whep_" + strings.ToLower(rand.Text()), Kind: endpoint.Webhook, Tenant: tenant,
		Webhook: &endpoint.WebhookSettings{Format: s.config.DefaultFormat},
	}
}

// Check returns the invalid fields that Update would report, or Create if id is empty. It stores nothing.
func (s *Store) Check(ctx context.Context, tenant, id string, spec *client.EndpointSpec) error {
	if id == "" {
		_, err := s.apply(ctx, spec, s.newEndpoint(tenant), &Secrets{}, endpoint.Subscription{})
		return err
	}
	e, err := s.registry.Find(ctx, endpoint.Webhook, tenant, id)
	if err != nil {
		return err
	}
	secrets, err := Open(s.vault, e)
	if err != nil {
		return err
	}
	_, err = s.apply(ctx, spec, e, secrets, e.Subscription())
	return err
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

// Update changes the fields that spec sets. Events that the endpoint was already owed stay owed.
func (s *Store) Update(ctx context.Context, tenant, id string, spec *client.EndpointSpec) (client.Endpoint, error) {
	warnings, err := s.warnings(ctx, spec)
	if err != nil {
		return client.Endpoint{}, err
	}
	var freshStart bool
	e, err := s.change(ctx, tenant, id, func(e *endpoint.Endpoint, secrets *Secrets) error {
		before := e.Health.Since
		sub, err := s.apply(ctx, spec, e, secrets, e.Subscription())
		e.Subscribe(sub)
		freshStart = !e.Health.Since.Equal(before)
		return err
	})
	if err == nil && spec.Mode != nil && e.Pulls() {
		_ = s.registry.DropConsumer(ctx, id) // one that stays is unused, and is removed if the mode changes again
	}
	// After a resume or a new URL, the events behind a waiting retry should not have to sit out its wait.
	if err == nil && freshStart && e.Order().IsSet() && !e.Pulls() {
		_, err = attempt.NewRetries(s.js).BringForward(ctx, id, func(*attempt.Retry) bool { return true })
	}
	if err != nil {
		return client.Endpoint{}, err
	}
	view, err := s.view(ctx, e)
	view.Warnings = append(warnings, view.Warnings...)
	return view, err
}

// Delete removes an endpoint, and drops what it is still owed.
func (s *Store) Delete(ctx context.Context, tenant, id string) error {
	if _, err := s.registry.Find(ctx, endpoint.Webhook, tenant, id); err != nil {
		return err
	}
	return s.registry.Delete(ctx, id)
}

// Get returns an endpoint.
func (s *Store) Get(ctx context.Context, tenant, id string) (client.Endpoint, error) {
	e, err := s.registry.Find(ctx, endpoint.Webhook, tenant, id)
	if err != nil {
		return client.Endpoint{}, err
	}
	return s.view(ctx, e)
}

// List returns a tenant's endpoints, oldest first.
func (s *Store) List(ctx context.Context, tenant string) ([]client.Endpoint, error) {
	stored, err := s.registry.List(ctx, endpoint.Webhook, tenant)
	views := make([]client.Endpoint, len(stored))
	for i := 0; i < len(stored) && err == nil; i++ {
		views[i], err = s.view(ctx, stored[i])
	}
	return views, err
}

func (s *Store) warnings(ctx context.Context, spec *client.EndpointSpec) ([]string, error) {
	if spec.Events == nil || len(*spec.Events) == 0 || endpoint.Patterns(*spec.Events).Validate() != nil {
		return nil, nil //nolint:nilerr // apply reports a bad pattern
	}
	types, err := s.catalogue.List(ctx)
	if err != nil {
		return nil, err
	}
	return types.Warnings(*spec.Events), nil
}

// standingWarnings returns the warnings that every view of the endpoint has.
func standingWarnings(e *endpoint.Endpoint) (warnings []string) {
	if warning := e.Auth.TLS.Warning(time.Now()); warning != "" {
		warnings = append(warnings, warning)
	}
	if e.Pulls() && len(e.AlertEmails) > 0 {
		warnings = append(warnings, "alert_emails get no mail while the mode is pull, because such an endpoint is never failing or disabled")
	}
	return warnings
}

func (s *Store) view(ctx context.Context, e *endpoint.Endpoint) (client.Endpoint, error) {
	w, sub := e.Webhook, e.Subscription()
	view := client.Endpoint{
		ID: e.ID, Tenant: e.Tenant, URL: w.URL, Mode: string(e.Mode()), Events: sub.Events, Format: string(w.Format), Description: w.Description,
		HeaderNames: w.HeaderNames, Timeout: client.Seconds(w.Timeout), RetrySchedule: client.Schedule(w.Schedule), RateLimit: w.RateLimit,
		Ordered: e.Order().Total, OrderBy: e.Order().Paths, AlertEmails: e.AlertEmails,
		Signing: string(cmp.Or(w.Signing, endpoint.HMAC)), PublicKey: w.PublicKey,
		TLS: e.Auth.TLS, OAuth2: e.Auth.OAuth2, Warnings: standingWarnings(e),
		Active: !e.Held(), State: string(e.State()), Reason: e.Health.Reason, CreatedAt: e.Created, UpdatedAt: w.Updated,
	}
	if sub.Filter != nil {
		view.Filter = json.RawMessage(sub.Filter.String())
	}
	if w.Updated.IsZero() {
		view.UpdatedAt = e.Created
	}
	if w.PendingUntil.After(time.Now()) {
		view.PendingSecretUntil = new(w.PendingUntil)
	}
	if e.Pulls() {
		acked, err := s.registry.Floor(ctx, e)
		if err != nil {
			return view, err
		}
		view.AckedSequence = &acked
	}
	run, err := s.registry.LastRun(ctx, e.ID)
	if !run.Time.IsZero() {
		view.LastEventAt = &run.Time
	}
	return view, err
}
