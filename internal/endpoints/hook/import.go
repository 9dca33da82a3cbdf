package hook

import (
	"context"
	"errors"
	"fmt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// The limits and the default that an importer has to fit a hook to. The timeouts are in seconds.
const (
	DefaultTimeout = defaultTimeout
	MaxTimeout     = maxTimeout
	MaxRetries     = maxRetries
)

// An ImportRequest has the fields that a hook has in Blnk. An import neither compares
// nor overwrites the others, such as blocking.
type ImportRequest struct {
	Name       string `json:"name,omitzero"`
	URL        string `json:"url"`
	Type       string `json:"type" enum:"PRE_TRANSACTION,POST_TRANSACTION"`
	Active     bool   `json:"active,omitzero"`
	Timeout    int    `json:"timeout,omitzero" doc:"Seconds for each attempt. The default is 30."`
	RetryCount int    `json:"retry_count,omitzero" doc:"Attempts after the first, at most 10."`
	imported.Options
}

func (r *ImportRequest) spec() *Spec {
	return &Spec{Name: r.Name, URL: r.URL, Type: r.Type, Active: &r.Active, Timeout: r.Timeout, RetryCount: r.RetryCount}
}

// An Importer stores hooks under the ids that they have elsewhere.
type Importer struct {
	registry *endpoint.Registry
	replays  *replay.Store
}

// NewImporter returns an Importer.
func NewImporter(registry *endpoint.Registry, replays *replay.Store) *Importer {
	return &Importer{registry: registry, replays: replays}
}

// Import creates the hook, or compares it with the existing hook that has the id. A new hook is owed what is
// published from now on, even if a deleted one had the id. Import returns imported.ErrIDTaken if the id belongs to
// another tenant.
func (i *Importer) Import(ctx context.Context, tenant, id string, request *ImportRequest) (result imported.ImportResult, err error) {
	if err := imported.CheckID(id); err != nil {
		return result, err
	}
	wanted, err := request.spec().settings(endpoint.HookSettings{})
	if err != nil {
		return result, err
	}
	err = store.Contend(ctx, func() error {
		existing, err := i.registry.Get(ctx, id)
		switch {
		case errors.Is(err, store.ErrNotFound):
			result = imported.ImportResult{Outcome: imported.Created}
			err = i.create(ctx, &endpoint.Endpoint{ID: id, Kind: endpoint.Hook, Tenant: tenant, Hook: wanted}, request.Options)
		case err != nil:
		case existing.Kind != endpoint.Hook || existing.Tenant != tenant:
			err = imported.ErrIDTaken
		default:
			result = request.Compare(compare(existing.Hook, wanted))
			if result.Outcome == imported.Overwritten {
				err = i.overwrite(ctx, existing, request)
			}
		}
		if errors.Is(err, endpoint.ErrExists) || errors.Is(err, store.ErrNotFound) {
			return store.ErrConflict // someone created or deleted the hook meanwhile
		}
		return err
	})
	if errors.As(err, new(*endpoint.LimitError)) {
		err = field.Invalid("", "%w hooks", err)
	}
	return result, err
}

func compare(existing, wanted *endpoint.HookSettings) []imported.Field {
	return []imported.Field{
		{Name: "name", Equal: existing.Name == wanted.Name},
		{Name: "url", Equal: existing.URL == wanted.URL},
		{Name: "type", Equal: existing.Type == wanted.Type},
		{Name: "active", Equal: existing.Active == wanted.Active},
		{Name: "timeout", Equal: existing.Timeout == wanted.Timeout},
		{Name: "retry_count", Equal: existing.RetryCount == wanted.RetryCount},
	}
}

func (i *Importer) create(ctx context.Context, e *endpoint.Endpoint, options imported.Options) error {
	if options.DryRun {
		hooks, err := i.registry.List(ctx, endpoint.Hook, e.Tenant)
		if err == nil && options.Planned >= maxPerTenant-len(hooks) {
			return &endpoint.LimitError{Limit: maxPerTenant}
		}
		return err
	}
	// The replays are listed before PrepareReuse confirms that the id is free, so none of them can belong to a new
	// hook with this id.
	leftReplays, err := i.replays.List(ctx, func(job *replay.Job) bool { return job.Endpoint == e.ID })
	if err != nil {
		return fmt.Errorf("list the replays: %w", err)
	}
	if err := i.registry.PrepareReuse(ctx, e); err != nil {
		return err
	}
	for _, job := range leftReplays {
		if err := i.replays.End(ctx, job.ID, replay.Cancelled); err != nil {
			return fmt.Errorf("cancel the deleted hook's replay %s: %w", job.ID, err)
		}
	}
	return i.registry.Create(ctx, e, endpoint.Creation{Subscription: subscription(e.Hook), Limit: maxPerTenant})
}

func (i *Importer) overwrite(ctx context.Context, existing *endpoint.Endpoint, request *ImportRequest) error {
	if request.DryRun {
		return request.spec().update(new(*existing))
	}
	_, err := i.registry.Update(ctx, existing.ID, func(e *endpoint.Endpoint) error {
		if e.Tenant != existing.Tenant {
			return imported.ErrIDTaken
		}
		return request.spec().update(e)
	})
	return err
}
