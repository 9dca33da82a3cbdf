package monitor

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// These limits exist because every process that uses monitors keeps all of them in memory.
	maxMonitors   = 100_000
	maxPerBalance = 100
	maxHistory    = 100
)

// A Store keeps the monitors. Its methods return store.ErrNotFound for a monitor of another tenant.
type Store struct {
	bucket   *store.Bucket[Monitor]
	mirror   *store.Mirror[Monitor]
	balances *balance.Store
	sources  *source.Store
}

// NewStore returns a handle on the monitors.
func NewStore(js jetstream.JetStream) *Store {
	bucket := store.NewBucket[Monitor](js, streams.Monitors).WithCopies()
	return &Store{bucket: bucket, mirror: store.NewMirror(bucket), balances: balance.NewStore(js), sources: source.NewStore(js)}
}

// All returns every tenant's monitors as they are now.
func (s *Store) All(ctx context.Context) (*store.Snapshot[Monitor], error) {
	return s.mirror.Since(ctx, time.Now())
}

// Create stores a new monitor.
func (s *Store) Create(ctx context.Context, tenant string, spec *Spec) (View, error) {
	m := &Monitor{ID: "mon_" + uuid.NewString(), Tenant: tenant, Created: time.Now().UTC()}
	if err := s.revise(ctx, m, spec); err != nil {
		return View{}, err
	}
	// The view is read first, so that an error always means that nothing was created.
	view, err := s.view(ctx, m)
	if err == nil {
		_, err = s.bucket.Put(ctx, m.ID, *m, 0)
	}
	return view, err
}

// Update replaces a monitor's settings.
func (s *Store) Update(ctx context.Context, tenant, id string, spec *Spec) error {
	return store.Contend(ctx, func() error {
		m, revision, err := s.find(ctx, tenant, id)
		if err == nil {
			err = s.revise(ctx, m, spec)
		}
		if err == nil {
			_, err = s.bucket.Put(ctx, id, *m, revision)
		}
		return err
	})
}

// Delete removes a monitor.
func (s *Store) Delete(ctx context.Context, tenant, id string) error {
	return store.Contend(ctx, func() error {
		_, revision, err := s.find(ctx, tenant, id)
		if err != nil {
			return err
		}
		return s.bucket.Delete(ctx, id, revision)
	})
}

// Get returns a monitor.
func (s *Store) Get(ctx context.Context, tenant, id string) (View, error) {
	m, _, err := s.find(ctx, tenant, id)
	if err != nil {
		return View{}, err
	}
	return s.view(ctx, m)
}

// List returns a tenant's monitors of one balance, oldest first. An empty balanceID lists all of them.
func (s *Store) List(ctx context.Context, tenant, balanceID string) ([]View, error) {
	all, err := s.All(ctx)
	if err != nil {
		return nil, err
	}
	return s.views(ctx, tenant, slices.SortedFunc(slices.Values(choose(all, tenant, balanceID)), byAge))
}

func choose(all *store.Snapshot[Monitor], tenant, balanceID string) (chosen []*Monitor) {
	for _, m := range all.Records {
		if m.Tenant == tenant && (balanceID == "" || m.terms().BalanceID == balanceID) {
			chosen = append(chosen, m)
		}
	}
	return chosen
}

func byAge(a, b *Monitor) int { return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID)) }

func (s *Store) find(ctx context.Context, tenant, id string) (*Monitor, uint64, error) {
	m, revision, err := s.bucket.Get(ctx, id)
	if err == nil && m.Tenant != tenant {
		err = store.ErrNotFound
	}
	return &m, revision, err
}

// revise applies spec to m. If the balance, the condition or the trigger changes, the new Terms apply to the
// events published from now on.
func (s *Store) revise(ctx context.Context, m *Monitor, spec *Spec) error {
	next, err := spec.applyTo(m)
	if err != nil {
		return err
	}
	previous := &Terms{Trigger: Edge}
	if len(m.History) > 0 {
		previous = m.terms()
	}
	next.Trigger = cmp.Or(next.Trigger, previous.Trigger)
	if next.BalanceID != previous.BalanceID {
		if err := s.checkRoom(ctx, m, next.BalanceID); err != nil {
			return err
		}
	} else if next.Trigger == previous.Trigger && next.Condition.equal(previous.Condition) {
		previous.Condition = next.Condition
		return nil
	}

	progress, err := s.balances.Progress(ctx)
	if err != nil {
		return err
	}
	next.From, next.After, next.Version = progress.LogSequence+1, progress.LogTime, previous.Version+1
	m.History = append(m.History, next)
	// Drop the Terms whose events have all been folded, and those that never applied to any event.
	for i := len(m.History) - 2; i >= 0; i-- {
		if end := m.History[i+1].From; end <= progress.Sequence+1 || end <= m.History[i].From {
			m.History = slices.Delete(m.History, i, i+1)
		}
	}
	if len(m.History) > maxHistory {
		return field.Invalid("", "the monitor has %d changes that the balance-monitor service has not reached yet; is it running?", maxHistory)
	}
	return nil
}

func (s *Store) checkRoom(ctx context.Context, m *Monitor, balanceID string) error {
	all, err := s.All(ctx)
	switch {
	case err != nil:
		return err
	case len(all.Records) >= maxMonitors && all.Records[m.ID] == nil:
		return field.Invalid("", "there are %d monitors, which is the limit", maxMonitors)
	case len(choose(all, m.Tenant, balanceID)) >= maxPerBalance:
		return field.Invalid("balance_id", "has %d monitors, which is the limit", maxPerBalance)
	default:
		return nil
	}
}

func (s *Store) view(ctx context.Context, m *Monitor) (View, error) {
	views, err := s.views(ctx, m.Tenant, []*Monitor{m})
	if err != nil {
		return View{}, err
	}
	return views[0], nil
}

func (s *Store) views(ctx context.Context, tenant string, monitors []*Monitor) ([]View, error) {
	var ids []string
	for _, m := range monitors {
		ids = append(ids, m.terms().BalanceID)
	}
	balances, head, err := s.balances.Get(ctx, tenant, ids...)
	if err != nil {
		return nil, err
	}
	blnk, err := s.sources.Get(ctx, source.Blnk)
	if err != nil {
		return nil, err
	}
	views := make([]View, len(monitors))
	for i, m := range monitors {
		views[i] = m.view(balances[ids[i]], head, blnk.Follows(tenant))
	}
	return views, nil
}
