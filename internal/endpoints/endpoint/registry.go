package endpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Lease is how long a sender may use its copy of the registry before it has to read the registry again.
const Lease = 250 * time.Millisecond

var (
	// ErrExists is returned when an endpoint is created twice.
	ErrExists = errors.New("the endpoint exists")
	// ErrHistoryFull is returned for a change that the history has no room for.
	ErrHistoryFull = errors.New("the subscription has been changed too often within the log's retention")
)

// A LimitError says that a tenant has reached its limit of endpoints.
type LimitError struct{ Limit int }

func (e *LimitError) Error() string {
	return fmt.Sprintf("the tenant has reached its limit of %d", e.Limit)
}

// A Registry stores endpoints and looks after their consumers. It is safe for
// concurrent use, also by several processes.
type Registry struct {
	js        jetstream.JetStream
	log       *store.Stream
	endpoints *store.Bucket[Endpoint]
	positions *store.Bucket[Position]
	mirror    *store.Mirror[Endpoint]
	retries   *store.Stream
	attempts  *attempt.Log
	creating  chan struct{}
	lease     time.Duration
}

// NewRegistry returns a handle on the registry.
func NewRegistry(js jetstream.JetStream) *Registry {
	endpoints := store.NewBucket[Endpoint](js, streams.Endpoints).WithCopies()
	return &Registry{
		js:        js,
		log:       store.NewStream(js, streams.Log),
		endpoints: endpoints,
		positions: store.NewBucket[Position](js, streams.Positions),
		mirror:    store.NewMirror(endpoints),
		retries:   store.NewStream(js, streams.Retries),
		attempts:  attempt.NewLog(js),
		creating:  make(chan struct{}, 1),
		lease:     Lease,
	}
}

// Since returns a snapshot of every endpoint by id, which includes all changes made before moment.
func (r *Registry) Since(ctx context.Context, moment time.Time) (*store.Snapshot[Endpoint], error) {
	return r.mirror.Since(ctx, moment)
}

// Settled is like Since, but first finishes any pending change of subscription, so that each History is final for
// every event stored before moment.
func (r *Registry) Settled(ctx context.Context, moment time.Time) (*store.Snapshot[Endpoint], error) {
	all, err := r.Since(ctx, moment)
	if err != nil {
		return nil, err
	}
	changing := false
	for id, e := range all.Records {
		if e.Next != nil {
			if _, err := r.Get(ctx, id); err != nil && !errors.Is(err, store.ErrNotFound) {
				return nil, err
			}
			changing = true
		}
	}
	if changing {
		// A change that is still unfinished in this second snapshot began after moment, so it cannot affect
		// earlier events.
		return r.Since(ctx, time.Now())
	}
	return all, nil
}

// A Creation is the options for Registry.Create.
type Creation struct {
	Subscription Subscription
	// Backlog makes the endpoint owed the events that are already in the log, as well as those published from now
	// on.
	Backlog bool
	// Limit, unless it is 0, is the most endpoints of this kind that the tenant may have. It is enforced even when
	// many are created at once.
	Limit int
	// Exists, if set, is called with the tenant's other endpoints of this kind, and reports whether one of them is
	// the endpoint being created. Create then returns ErrExists.
	Exists func(*Endpoint) bool
}

// Create stores a new endpoint, or returns ErrExists, ErrNoRoom or a *LimitError.
func (r *Registry) Create(ctx context.Context, e *Endpoint, terms Creation) error {
	// Concurrent creations conflict with each other, so within one process they run one at a time.
	select {
	case r.creating <- struct{}{}:
		defer func() { <-r.creating }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return store.Contend(ctx, func() error {
		info, err := r.log.Info(ctx)
		if err != nil {
			return err
		}
		first := Period{From: info.State.LastSeq + 1, After: info.State.LastTime, Subscription: terms.Subscription}
		if terms.Backlog {
			first.From, first.After = max(info.State.FirstSeq, 1), time.Time{}
		}
		all, err := r.Since(ctx, time.Now())
		switch {
		case err != nil:
			return err
		case all.Records[e.ID] != nil, terms.Exists != nil && slices.ContainsFunc(filter(all, e.Kind, e.Tenant), terms.Exists):
			return ErrExists
		case terms.Limit > 0 && len(filter(all, e.Kind, e.Tenant)) >= terms.Limit:
			return &LimitError{Limit: terms.Limit}
		}
		if err := r.checkRoom(ctx, e, info, len(all.Records)); err != nil {
			return err
		}
		e.Created, e.History = time.Now().UTC(), []Period{first}
		return r.endpoints.PutAfter(ctx, e.ID, *e, all)
	})
}

// List returns a tenant's current endpoints of a kind, oldest first. The caller must not modify them.
func (r *Registry) List(ctx context.Context, kind Kind, tenant string) ([]*Endpoint, error) {
	all, err := r.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	return slices.SortedFunc(slices.Values(filter(all, kind, tenant)), ByAge), nil
}

// ByAge orders endpoints, oldest first.
func ByAge(a, b *Endpoint) int { return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID)) }

func filter(all *store.Snapshot[Endpoint], kind Kind, tenant string) (found []*Endpoint) {
	for _, e := range all.Records {
		if e.Kind == kind && e.Tenant == tenant {
			found = append(found, e)
		}
	}
	return found
}

// Find is like Get, but returns store.ErrNotFound unless the endpoint has the given kind and tenant.
func (r *Registry) Find(ctx context.Context, kind Kind, tenant, id string) (*Endpoint, error) {
	e, err := r.Get(ctx, id)
	if err == nil && (e.Kind != kind || e.Tenant != tenant) {
		return nil, store.ErrNotFound
	}
	return e, err
}

// Get returns an endpoint, or store.ErrNotFound. Its history is final for every
// event that was in the log when Get was called.
func (r *Registry) Get(ctx context.Context, id string) (*Endpoint, error) {
	e, _, err := r.get(ctx, id)
	return e, err
}

// Update applies change to an endpoint and stores the result. It may call change more than once, and writes
// nothing if change fails. No request that starts after Update returns uses the old settings.
func (r *Registry) Update(ctx context.Context, id string, change func(*Endpoint) error) (*Endpoint, error) {
	err := store.Contend(ctx, func() error {
		e, revision, err := r.get(ctx, id)
		if err != nil {
			return err
		}
		if err := change(e); err != nil {
			return err
		}
		if err := r.makeRoom(ctx, e); err != nil {
			return err
		}
		_, err = r.endpoints.Put(ctx, id, *e, revision)
		return err
	})
	if err != nil {
		return nil, err
	}
	e, err := r.Get(ctx, id)
	backoff.Sleep(ctx, r.lease)
	return e, err
}

func (r *Registry) get(ctx context.Context, id string) (*Endpoint, uint64, error) {
	var e Endpoint
	var revision uint64
	err := store.Contend(ctx, func() (err error) {
		e, revision, err = r.endpoints.Get(ctx, id)
		if err == nil && e.Next != nil {
			revision, err = r.finishChange(ctx, &e, revision)
		}
		return err
	})
	if err != nil {
		return nil, 0, fmt.Errorf("endpoint %s: %w", id, err)
	}
	return &e, revision, nil
}
