// Package operations provides the queries and actions for whoever is on call: finding what is stuck, tracing what
// happened to a transaction, and sending events again. The API and the portal both call it, so each rule, and each
// check of who may see what, is written once.
package operations

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/capacity"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A query waits up to indexTimeout for the index to catch up. One that can do without the index waits only shortIndexTimeout.
const indexTimeout, shortIndexTimeout = 5 * time.Second, time.Second

// A ConflictError says why a request cannot be carried out in the current state.
type ConflictError struct{ Reason string }

func (e *ConflictError) Error() string { return e.Reason }

// A Scope is what a caller may see. Anything outside it is reported as store.ErrNotFound.
type Scope struct {
	// Tenant is empty for a caller who may see every tenant.
	Tenant string
	// Customer limits the scope to the tenant's own endpoints, without the operator's hooks and global webhook.
	Customer bool
}

func (s Scope) sees(e *endpoint.Endpoint) bool {
	if s.Customer {
		return e.Kind == endpoint.Webhook && e.Tenant == s.Tenant
	}
	return s.Tenant == "" || e.Tenant == "" || e.Tenant == s.Tenant
}

// seesAllOf reports whether the scope sees the endpoint and all of its events. Unlike sees, it is false for the
// global webhook when the scope is one tenant.
func (s Scope) seesAllOf(e *endpoint.Endpoint) bool { return s.sees(e) && s.seesEvent(e.Tenant) }

func (s Scope) seesEvent(tenant string) bool { return s.Tenant == "" || s.Tenant == tenant }

// A Service runs the queries and actions of this package. It is safe for concurrent use.
type Service struct {
	js                   jetstream.JetStream
	registry             *endpoint.Registry
	index                *index.Index
	auditor              *audit.Auditor
	damage               *damage.Watcher
	replays              *replay.Store
	retries              *attempt.Retries
	records              *attempt.Log
	log, attempts, aside *store.Stream
	walks                walks
	// capacity is nil unless WithCapacity has been called.
	capacity *capacity.Watcher
	// warnings is nil unless WithWarnings has been called.
	warnings func(context.Context) []string
}

// NewService returns a Service that uses the index.
func NewService(js jetstream.JetStream, registry *endpoint.Registry, replays *replay.Store, x *index.Index, watcher *damage.Watcher, log *slog.Logger) *Service {
	return &Service{
		js: js, registry: registry, index: x, auditor: audit.New(js, registry, watcher, log), damage: watcher,
		replays: replays, retries: attempt.NewRetries(js), records: attempt.NewLog(js),
		log: store.NewStream(js, streams.Log), attempts: store.NewStream(js, streams.Attempts), aside: store.NewStream(js, streams.Aside),
		walks: walks{customers: map[string]bool{}},
	}
}

// WithCapacity makes Status report the watcher's forecast to operators. Call it before the Service is used.
func (s *Service) WithCapacity(watcher *capacity.Watcher) *Service {
	s.capacity = watcher
	return s
}

// WithWarnings makes Status report to operators what warnings returns. Call it before the Service is used.
func (s *Service) WithWarnings(warnings func(context.Context) []string) *Service {
	s.warnings = warnings
	return s
}

// endpoint returns the endpoint with the id, or store.ErrNotFound if the scope does not see it.
func (s *Service) endpoint(ctx context.Context, scope Scope, id string) (*endpoint.Endpoint, error) {
	e, err := s.registry.Get(ctx, id)
	if err == nil && !scope.sees(e) {
		return nil, store.ErrNotFound
	}
	return e, err
}

// wholeEndpoint is like endpoint, for operations that cannot be limited to one tenant's events. It refuses the
// global webhook if the scope is one tenant.
func (s *Service) wholeEndpoint(ctx context.Context, scope Scope, id string) (*endpoint.Endpoint, error) {
	e, err := s.endpoint(ctx, scope, id)
	if err == nil && !scope.seesAllOf(e) {
		return nil, field.Invalid("endpoint", "for the global webhook this takes in every tenant's events, so name no tenant")
	}
	return e, err
}

// endpoints returns the endpoint with the id or, if id is empty, all that the scope sees, oldest first.
func (s *Service) endpoints(ctx context.Context, scope Scope, id string) ([]*endpoint.Endpoint, error) {
	if id != "" {
		e, err := s.endpoint(ctx, scope, id)
		return []*endpoint.Endpoint{e}, err
	}
	all, err := s.registry.Since(ctx, time.Now())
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

// entry returns the event at a sequence, or nil if the log has none there.
func (s *Service) entry(ctx context.Context, sequence uint64) (*eventlog.Entry, error) {
	msg, err := s.log.Get(ctx, sequence)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	entry, _ := eventlog.Read(msg) // a message that is not a valid event has been set aside
	return entry, nil
}
