package hook

import (
	"context"
	"errors"

	"github.com/google/uuid"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
)

const maxPerTenant = 100

// A Store keeps hooks in the registry. Its methods return store.ErrNotFound for a hook of another tenant.
type Store struct {
	registry *endpoint.Registry
	vault    *vault.Vault
}

// NewStore returns a handle on the hooks. The vault encrypts their TLS and OAuth2 settings.
func NewStore(registry *endpoint.Registry, v *vault.Vault) *Store {
	return &Store{registry: registry, vault: v}
}

// Create stores a hook, which is owed what is published from now on.
func (s *Store) Create(ctx context.Context, tenant string, spec *Spec) (View, error) {
	e, err := s.newHook(tenant, spec)
	if err != nil {
		return View{}, err
	}
	err = s.registry.Create(ctx, e, endpoint.Creation{Subscription: subscription(e.Hook), Limit: maxPerTenant})
	if errors.As(err, new(*endpoint.LimitError)) {
		err = field.Invalid("", "%w hooks", err)
	}
	return view(e, endpoint.Run{}), err
}

// Update replaces a hook's settings. Its waiting retries use the new ones. A hook that was disabled after damage to
// storage is used again.
func (s *Store) Update(ctx context.Context, tenant, id string, spec *Spec) (View, error) {
	if _, err := s.registry.Find(ctx, endpoint.Hook, tenant, id); err != nil {
		return View{}, err
	}
	e, err := s.registry.Update(ctx, id, func(e *endpoint.Endpoint) error { return s.apply(spec, e) })
	if err != nil {
		return View{}, err
	}
	return s.view(ctx, e)
}

// Check returns the invalid fields that Update would report, or Create if id is empty. It stores nothing.
func (s *Store) Check(ctx context.Context, tenant, id string, spec *Spec) error {
	if id == "" {
		_, err := s.newHook(tenant, spec)
		return err
	}
	e, err := s.registry.Find(ctx, endpoint.Hook, tenant, id)
	if err != nil {
		return err
	}
	return s.apply(spec, e)
}

func (s *Store) newHook(tenant string, spec *Spec) (*endpoint.Endpoint, error) {
	settings, err := spec.settings(endpoint.HookSettings{})
	e := &endpoint.Endpoint{ID: "hook_" + uuid.NewString(), Kind: endpoint.Hook, Tenant: tenant, Hook: settings}
	return e, field.Join(err, e.ChangeAuth(s.vault, spec.TLS.change(), spec.OAuth2.change(), nil))
}

func (s *Store) apply(spec *Spec, e *endpoint.Endpoint) error {
	err := field.Join(spec.update(e), e.ChangeAuth(s.vault, spec.TLS.change(), spec.OAuth2.change(), nil))
	if err == nil {
		e.Resume()
	}
	return err
}

// Delete removes a hook, and drops what it is still owed.
func (s *Store) Delete(ctx context.Context, tenant, id string) error {
	if _, err := s.registry.Find(ctx, endpoint.Hook, tenant, id); err != nil {
		return err
	}
	return s.registry.Delete(ctx, id)
}

// Get returns a hook.
func (s *Store) Get(ctx context.Context, tenant, id string) (View, error) {
	e, err := s.registry.Find(ctx, endpoint.Hook, tenant, id)
	if err != nil {
		return View{}, err
	}
	return s.view(ctx, e)
}

// List returns a tenant's hooks of hookType, oldest first. An empty hookType lists all of them.
func (s *Store) List(ctx context.Context, tenant, hookType string) ([]View, error) {
	hooks, err := s.registry.List(ctx, endpoint.Hook, tenant)
	if err != nil {
		return nil, err
	}
	var views []View
	for _, e := range hooks {
		if hookType == "" || e.Hook.Type == hookType {
			v, err := s.view(ctx, e)
			if err != nil {
				return nil, err
			}
			views = append(views, v)
		}
	}
	return views, nil
}

func (s *Store) view(ctx context.Context, e *endpoint.Endpoint) (View, error) {
	run, err := s.registry.LastRun(ctx, e.ID)
	if e.Reused && run.Time.Before(e.Created) {
		run = endpoint.Run{} // the deleted hook with this id made that request
	}
	return view(e, run), err
}

func view(e *endpoint.Endpoint, last endpoint.Run) View {
	h := e.Hook
	return View{
		ID: e.ID, HookID: e.ID, Name: h.Name, URL: h.URL, Type: h.Type, Active: h.Active, Timeout: h.Timeout, RetryCount: h.RetryCount,
		Events: h.Events, Blocking: h.Blocking, FailOpen: h.FailOpen, TLS: e.Auth.TLS, OAuth2: e.Auth.OAuth2,
		CreatedAt: e.Created, LastRun: last.Time, LastSuccess: last.Success,
	}
}
