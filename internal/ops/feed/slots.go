package feed

import (
	"context"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	tenantSlots, allSlots = 4, 16
	// slotWait is the longest that a request waits for a slot.
	slotWait = 10 * time.Second
)

// A BusyError says that too many requests of one kind are in progress.
type BusyError struct {
	// Limit is the bound that was reached, such as "64 long polls".
	Limit string
	// Shared is set if the bound is for all tenants together.
	Shared bool
}

func (e *BusyError) Error() string { return "the limit of " + e.Limit + " at once is reached" }

// slots bounds work that needs a few MiB, for each tenant and for all together. A long poll cannot use the lanes of
// the tenants' budget for this, because it reads many times and holds nothing in between.
type slots struct {
	name string
	all  *semaphore.Weighted

	mu      sync.Mutex
	tenants map[string]*share
}

type share struct {
	slots *semaphore.Weighted
	// users counts the requests that have a slot or wait for one.
	users int
}

func newSlots(name string) *slots {
	return &slots{name: name, all: semaphore.NewWeighted(allSlots), tenants: map[string]*share{}}
}

// take waits for one of the tenant's slots first, so that a tenant's backlog is in no one else's way.
func (s *slots) take(ctx context.Context, tenant string) (release func(), err error) {
	waiting, cancel := context.WithTimeout(ctx, slotWait)
	defer cancel()
	own := s.count(tenant, 1)
	if own.Acquire(waiting, 1) != nil {
		s.count(tenant, -1)
		return nil, s.refusal(ctx, tenantSlots)
	}
	releaseOwn := func() {
		own.Release(1)
		s.count(tenant, -1)
	}
	if s.all.Acquire(waiting, 1) != nil {
		releaseOwn()
		return nil, s.refusal(ctx, allSlots)
	}
	return func() {
		s.all.Release(1)
		releaseOwn()
	}, nil
}

func (s *slots) refusal(ctx context.Context, size int) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return &BusyError{Limit: fmt.Sprint(size, " ", s.name), Shared: size == allSlots}
}

// count changes the number of a tenant's users, and returns its slots.
func (s *slots) count(tenant string, change int) *semaphore.Weighted {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.tenants[tenant]
	if own == nil {
		own = &share{slots: semaphore.NewWeighted(tenantSlots)}
		s.tenants[tenant] = own
	}
	own.users += change
	if own.users == 0 {
		delete(s.tenants, tenant)
	}
	return own.slots
}
