// Package operations answers the questions of whoever is on call: what is stuck,
// what happened to this transaction, and how is it sent again. The API and the
// portal both call it, so each rule, and each check of who may see what, is here once.
package operations

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A query waits up to indexTimeout for the index to catch up. One that can do without the index waits only shortIndexTimeout.
const indexTimeout, shortIndexTimeout = 5 * time.Second, time.Second

// A ConflictError says why something cannot be done as things stand.
type ConflictError struct{ Reason string }

func (e *ConflictError) Error() string { return e.Reason }

// A Scope is what a caller may see. What is outside it is store.ErrNotFound.
type Scope struct {
	// Tenant is empty for all of them.
	Tenant string
	// Customer limits it to the tenant's own endpoints, without the operator's hooks
	// and global webhook.
	Customer bool
}

func (s Scope) sees(e *endpoint.Endpoint) bool {
	if s.Customer {
		return e.Kind == endpoint.Webhook && e.Tenant == s.Tenant
	}
	return s.Tenant == "" || e.Tenant == "" || e.Tenant == s.Tenant
}

// seesAllOf is sees, but not for the global webhook within one tenant.
func (s Scope) seesAllOf(e *endpoint.Endpoint) bool { return s.sees(e) && s.seesEvent(e.Tenant) }

func (s Scope) seesEvent(tenant string) bool { return s.Tenant == "" || s.Tenant == tenant }

// A Service is safe for concurrent use.
type Service struct {
	js                   jetstream.JetStream
	registry             *endpoint.Registry
	index                *index.Index
	auditor              *audit.Auditor
	replays              *replay.Store
	retries              *attempt.Retries
	records              *attempt.Log
	log, attempts, aside *store.Stream
	walks                walks
}

// NewService returns a Service that uses the index.
func NewService(js jetstream.JetStream, registry *endpoint.Registry, replays *replay.Store, x *index.Index) *Service {
	return &Service{
		js: js, registry: registry, index: x, auditor: audit.New(js, registry), replays: replays, retries: attempt.NewRetries(js), records: attempt.NewLog(js),
		log: store.NewStream(js, streams.Log), attempts: store.NewStream(js, streams.Attempts), aside: store.NewStream(js, streams.Aside),
		walks: walks{customers: map[string]bool{}},
	}
}

// endpoint returns one that the scope sees.
func (d *Service) endpoint(ctx context.Context, scope Scope, id string) (*endpoint.Endpoint, error) {
	e, err := d.registry.Get(ctx, id)
	if err == nil && !scope.sees(e) {
		return nil, store.ErrNotFound
	}
	return e, err
}

// wholeEndpoint is endpoint for what cannot be limited to one tenant's events.
func (d *Service) wholeEndpoint(ctx context.Context, scope Scope, id string) (*endpoint.Endpoint, error) {
	e, err := d.endpoint(ctx, scope, id)
	if err == nil && !scope.seesAllOf(e) {
		return nil, field.Invalid("endpoint", "for the global webhook this takes in every tenant's events, so name no tenant")
	}
	return e, err
}

// endpoints returns those that the scope sees, oldest first: the one with the id, or all if it is empty.
func (d *Service) endpoints(ctx context.Context, scope Scope, id string) ([]*endpoint.Endpoint, error) {
	if id != "" {
		e, err := d.endpoint(ctx, scope, id)
		return []*endpoint.Endpoint{e}, err
	}
	all, err := d.registry.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	var seen []*endpoint.Endpoint
	for _, e := range all.Records {
		if scope.sees(e) {
			seen = append(seen, e)
		}
	}
	slices.SortFunc(seen, endpoint.ByAge)
	return seen, nil
}

// endpointIDs is endpoints, once the index has caught up.
func (d *Service) endpointIDs(ctx context.Context, scope Scope, id string) (ids []string, err error) {
	endpoints, err := d.endpoints(ctx, scope, id)
	if err != nil {
		return nil, err
	}
	for _, e := range endpoints {
		ids = append(ids, e.ID)
	}
	return ids, d.index.Sync(ctx, indexTimeout)
}

// entry returns the event at a sequence, or nil if the log has none there.
func (d *Service) entry(ctx context.Context, sequence uint64) (*eventlog.Entry, error) {
	msg, err := d.log.Get(ctx, sequence)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	entry, _ := eventlog.Read(msg) // a message that is no event has been set aside
	return entry, nil
}
