package feed

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// maxTenantPolls bounds one tenant's long polls in one process.
	maxTenantPolls = 64
	// rereadPause is the least time between two reads of one poll, whose tenant may publish much that it is not owed.
	rereadPause = 100 * time.Millisecond
	// recheckInterval is how often a poll reads although nothing has woken it, to notice that its endpoint is gone.
	recheckInterval = 10 * time.Second
	// followWait is the length of one pull. The log is no longer followed after one that ends with no poll open.
	followWait = 5 * time.Second
)

// arrivals wakes the long polls of a tenant when it has a new event. All polls share one consumer, which gets no
// bodies and exists only while they do.
type arrivals struct {
	log      *store.Stream
	maxPolls int
	// needed is signalled when a poll is opened, and stopping is closed when run has ended.
	needed, stopping chan struct{}

	mu    sync.Mutex
	polls map[string]map[*poll]struct{} // by tenant
	count int
}

// A poll is one request's wait.
type poll struct {
	arrivals *arrivals
	tenant   string
	deadline time.Time
	woken    chan struct{}
	// lastWait is when wait last returned.
	lastWait time.Time
}

func newArrivals(log *store.Stream, maxPolls int) *arrivals {
	return &arrivals{
		log: log.Headers(), maxPolls: maxPolls, polls: map[string]map[*poll]struct{}{},
		needed: make(chan struct{}, 1), stopping: make(chan struct{}),
	}
}

// open returns a poll that ends after the wait. One with no wait has ended already, and counts against no bound.
func (a *arrivals) open(tenant string, wait time.Duration) (*poll, error) {
	p := &poll{arrivals: a, tenant: tenant, deadline: time.Now().Add(wait), woken: make(chan struct{}, 1)}
	if wait == 0 {
		return p, nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if most := min(maxTenantPolls, max(a.maxPolls/3, 1)); len(a.polls[tenant]) >= most {
		return nil, &BusyError{Limit: fmt.Sprint(most, " long polls")}
	}
	if a.count >= a.maxPolls {
		return nil, &BusyError{Limit: fmt.Sprint(a.maxPolls, " long polls"), Shared: true}
	}
	if a.polls[tenant] == nil {
		a.polls[tenant] = map[*poll]struct{}{}
	}
	a.polls[tenant][p] = struct{}{}
	a.count++
	signal(a.needed)
	return p, nil
}

func (p *poll) close() {
	a := p.arrivals
	a.mu.Lock()
	defer a.mu.Unlock()
	a.count -= len(a.polls[p.tenant])
	delete(a.polls[p.tenant], p)
	a.count += len(a.polls[p.tenant])
	if len(a.polls[p.tenant]) == 0 {
		delete(a.polls, p.tenant)
	}
}

func (p *poll) hasEnded() bool {
	select {
	case <-p.arrivals.stopping:
		return true
	default:
		return !time.Now().Before(p.deadline)
	}
}

// wait returns when there may be a new event, or the poll has ended.
func (p *poll) wait(ctx context.Context) error {
	backoff.Sleep(ctx, rereadPause-time.Since(p.lastWait))
	select {
	case <-p.woken:
	case <-p.arrivals.stopping:
	case <-time.After(min(time.Until(p.deadline), recheckInterval)):
	case <-ctx.Done():
	}
	p.lastWait = time.Now()
	return ctx.Err()
}

func (a *arrivals) run(ctx context.Context, log *slog.Logger) {
	defer close(a.stopping)
	for {
		select {
		case <-a.needed:
		case <-ctx.Done():
			return
		}
		if err := a.follow(ctx); err != nil && backoff.Sleep(ctx, time.Second) {
			log.Debug("long polls may be slow to notice new events", "error", err) // their own reads report a lasting fault
			signal(a.needed)
		}
	}
}

// follow wakes the polls until there are none.
func (a *arrivals) follow(ctx context.Context) error {
	info, err := a.log.Info(ctx)
	if err != nil {
		return err
	}
	follower, err := a.log.Follow(ctx, streams.AllEvents, info.State.LastSeq+1)
	if err != nil {
		return err
	}
	defer follower.Close()
	a.wakeAll() // an event may have come between a poll's read and the follower's start
	var batch []store.Pulled
	for {
		// A pull waits until it is full, so the first message has a pull of its own.
		batch, _, err = follower.Read(ctx, batch[:0], store.Limit{Messages: 1}, followWait)
		if err == nil && len(batch) > 0 {
			batch, _, err = follower.Read(ctx, batch, store.Limit{}, 0)
		}
		if err != nil || !a.wake(batch) {
			return err
		}
	}
}

func (a *arrivals) wakeAll() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, polls := range a.polls {
		for p := range polls {
			signal(p.woken)
		}
	}
}

// wake wakes the polls of the messages' tenants, and reports whether any poll is open.
func (a *arrivals) wake(batch []store.Pulled) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := range batch {
		tenant, _ := streams.SplitEventSubject(batch[i].Subject)
		for p := range a.polls[tenant] {
			signal(p.woken)
		}
	}
	return a.count > 0
}

func signal(waiter chan<- struct{}) {
	select {
	case waiter <- struct{}{}:
	default:
	}
}
