// Package feed lets a customer read the events that an endpoint is owed, ack them, and check a range against a
// statement.
//
// All three read the log itself, and choose events as the engine does. None passes over a part of the log that is
// gone: it returns a *GapError instead.
package feed

import (
	"context"
	"errors"
	"log/slog"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

var (
	// ErrPushes is returned for what only a pull endpoint can do.
	ErrPushes = errors.New("this is not a pull endpoint: its events are sent to its URL, and only a 2xx from there counts as delivered")
	// ErrHeld is returned for a read of signed requests while the endpoint is paused or disabled.
	ErrHeld = errors.New("the endpoint is paused or disabled, so nothing is signed for it; resume it first")
)

// Dependencies are what a Service uses.
type Dependencies struct {
	JetStream jetstream.JetStream
	Registry  *endpoint.Registry
	Endpoints *tenantendpoint.Store
	Damage    *damage.Watcher
	Log       *slog.Logger
	// Index, unless it is nil, is used only to notice an event that NATS can no longer read.
	Index *index.Index
	// MaxPolls bounds the long polls that wait at once.
	MaxPolls int
	// TempDir is for the ids of a large statement. If it is empty, the system's temporary folder is used.
	TempDir string
}

// A Service serves the feeds of tenants' endpoints. It returns store.ErrNotFound for an endpoint of another tenant.
// It is safe for concurrent use.
type Service struct {
	deps     Dependencies
	log      *store.Stream
	attempts *attempt.Log
	arrivals *arrivals
	// pages bounds the pages in memory, and scans the acks and statements in progress.
	pages, scans *slots
}

// NewService returns a Service. When ctx ends, so do its long polls.
func NewService(ctx context.Context, deps Dependencies) *Service {
	log := store.NewStream(deps.JetStream, streams.Log)
	s := &Service{
		deps: deps, log: log, attempts: attempt.NewLog(deps.JetStream), arrivals: newArrivals(log, deps.MaxPolls),
		pages: newSlots("reads of a feed"), scans: newSlots("acks and statements"),
	}
	go s.arrivals.run(ctx, deps.Log)
	return s
}

// A view is an endpoint together with the state of the log. The endpoint's history is final up to last.
type view struct {
	*endpoint.Endpoint
	position endpoint.Position
	extent
	// seen has the owed events that have been read through this view.
	seen roaring64.Bitmap
}

// Find returns store.ErrNotFound unless the tenant has an endpoint with the id.
func (s *Service) Find(ctx context.Context, tenant, id string) error {
	_, err := s.deps.Registry.Find(ctx, endpoint.Webhook, tenant, id)
	return err
}

func (s *Service) open(ctx context.Context, tenant, id string) (*view, error) {
	if err := s.Find(ctx, tenant, id); err != nil {
		return nil, err
	}
	log, err := s.readExtent(ctx)
	if err != nil {
		return nil, err
	}
	e, position, err := s.deps.Registry.GetAligned(ctx, id)
	return &view{Endpoint: e, position: position, extent: log}, err
}

// start returns the first sequence that the endpoint can ever have been owed.
func (v *view) start() uint64 {
	// A full history drops its oldest periods, and then no longer says where it began.
	if v.History[0].After.After(v.Created) && v.History[0].From <= v.first {
		return 1
	}
	return v.History[0].From
}
