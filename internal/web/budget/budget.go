// Package budget bounds what one tenant's keys and portal sessions can make one API process do, so that no tenant uses
// up what all of them share. A request beyond the budget waits for its turn, and is refused only if the wait would be
// too long or too many are waiting.
package budget

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
)

const (
	// MaxWait is the longest that a request is slowed down. It leaves time to read the request's body afterwards.
	MaxWait = 10 * time.Second

	// A tenant that has been quiet can use this many seconds of its rates at once.
	requestBurstSeconds, writeBurstSeconds = 20, 60

	// These bound each tenant's requests in progress, their bodies, and those in progress or waiting.
	maxRunning   = 32
	maxBodyBytes = 2 << 20
	maxPresent   = 256

	// maxCredentials bounds the refused keys and sessions that are remembered.
	maxCredentials = 10_000
	sweepInterval  = time.Minute
)

// A Lane is a kind of work of which only a few requests may be in progress at once.
type Lane int

const (
	// Plain is for a request that costs little.
	Plain Lane = iota
	// Costly is for a request that reads events or attempt records, or goes through an endpoint's retries.
	Costly
	// Test is for a test event, which waits for a receiver.
	Test
	// Count is for a request that may walk the whole log, as a statement or the start of a replay does.
	Count
	// Ack is for the ack of a pull endpoint.
	Ack
	lanes
)

// width returns how many of one tenant's requests may be in the lane, and what to call them.
func (l Lane) width() (int64, string) {
	switch l {
	case Costly:
		return 4, "lists and retries"
	case Test:
		return 8, "test events"
	case Count:
		return 1, "statement, or replay being counted"
	case Ack:
		return 4, "acks"
	default:
		return maxRunning, "requests"
	}
}

// Limits are the bounds that depend on the settings and on the size of the process.
type Limits struct {
	// Rate and WriteRate are each tenant's requests a second, and how many of those may store something.
	Rate, WriteRate int
	// The others are for all tenants together. Present counts the requests in progress or waiting, and one tenant
	// can have a third of them.
	Present, Costly, Counts int
	BodyBytes               int64
}

// A Request is what a Budget needs to know about one request.
type Request struct {
	Tenant string
	// Credential is the key or the session's token that was sent.
	Credential string
	Lane       Lane
	// Stores is set if the request may make us store something.
	Stores bool
	// Publishes is set if the rates of Publishing apply to the request, in place of those of the Budget.
	Publishes bool
	// BodyBytes is the most that its body can have.
	BodyBytes int64
}

// An ExceededError says why a request was refused.
type ExceededError struct {
	Tenant string
	// Limit is the bound that was reached, such as "50 requests a second".
	Limit string
	// Shared is set if the bound is for all tenants together, so that this tenant need not be the cause.
	Shared     bool
	RetryAfter time.Duration
}

func (e *ExceededError) Error() string {
	if e.Shared {
		return "all tenants together are at their limit of " + e.Limit
	}
	return fmt.Sprintf("the tenant %s is over its budget of %s", e.Tenant, e.Limit)
}

// A Budget has an account for each tenant that has made a request lately. It is safe for concurrent use.
type Budget struct {
	limits Limits
	// lanes has nil for a lane that only each tenant's account bounds.
	lanes  [lanes]*semaphore.Weighted
	bodies *semaphore.Weighted

	mu       sync.Mutex
	accounts map[string]*account
	present  int
	// refused has the accounts of the credentials that were refused because too many requests were present.
	refused map[[sha256.Size]byte]*account
	swept   time.Time
}

type account struct {
	tenant           string
	requests, writes *rate.Limiter
	lanes            [lanes]*semaphore.Weighted
	bodies           *semaphore.Weighted
	// present is guarded by the Budget's mutex.
	present int
}

// New returns a Budget in which every tenant has its whole burst.
func New(limits Limits) *Budget {
	b := &Budget{
		limits: limits, bodies: semaphore.NewWeighted(limits.BodyBytes),
		accounts: map[string]*account{}, refused: map[[sha256.Size]byte]*account{},
	}
	b.lanes[Costly], b.lanes[Count] = semaphore.NewWeighted(int64(limits.Costly)), semaphore.NewWeighted(int64(limits.Counts))
	return b
}

// Precheck returns an *ExceededError if the credential was refused before and its tenant still has too many requests
// present. It lets the caller refuse a flood without looking up the credential each time.
func (b *Budget) Precheck(credential string) error {
	hash := sha256.Sum256([]byte(credential))
	b.mu.Lock()
	defer b.mu.Unlock()
	if a := b.refused[hash]; a != nil {
		return b.checkPresent(a)
	}
	return nil
}

// Admit waits until the request may start. The caller calls done when the request has ended. The error is an
// *ExceededError, or that of ctx.
func (b *Budget) Admit(ctx context.Context, r Request) (done func(), err error) {
	a, err := b.enter(r)
	if err != nil {
		return nil, err
	}
	t := &turn{budget: b, account: a, deadline: time.Now().Add(MaxWait)}
	if err := t.wait(ctx, r); err != nil {
		t.end()
		return nil, err
	}
	return t.end, nil
}

func (b *Budget) enter(r Request) (*account, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if time.Since(b.swept) > sweepInterval {
		b.sweep()
	}
	a := b.accounts[r.Tenant]
	if a == nil {
		a = b.newAccount(r.Tenant)
		b.accounts[r.Tenant] = a
	}
	if err := b.checkPresent(a); err != nil {
		if len(b.refused) < maxCredentials {
			b.refused[sha256.Sum256([]byte(r.Credential))] = a
		}
		return nil, err
	}
	if b.present >= b.limits.Present {
		return nil, &ExceededError{Tenant: a.tenant, Limit: fmt.Sprint(b.limits.Present, " requests in progress or waiting"), Shared: true, RetryAfter: time.Second}
	}
	a.present++
	b.present++
	return a, nil
}

func (b *Budget) leave(a *account) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a.present--
	b.present--
}

func (b *Budget) checkPresent(a *account) error {
	most := min(maxPresent, max(b.limits.Present/3, 1))
	if a.present < most {
		return nil
	}
	return &ExceededError{Tenant: a.tenant, Limit: fmt.Sprint(most, " requests in progress or waiting"), RetryAfter: time.Second}
}

func (b *Budget) newAccount(tenant string) *account {
	a := &account{
		tenant:   tenant,
		requests: rate.NewLimiter(rate.Limit(b.limits.Rate), b.limits.Rate*requestBurstSeconds),
		writes:   rate.NewLimiter(rate.Limit(b.limits.WriteRate), b.limits.WriteRate*writeBurstSeconds),
		bodies:   semaphore.NewWeighted(maxBodyBytes),
	}
	for lane := range lanes {
		width, _ := lane.width()
		a.lanes[lane] = semaphore.NewWeighted(width)
	}
	return a
}

// sweep forgets the accounts that are as good as new.
func (b *Budget) sweep() {
	isFull := func(l *rate.Limiter) bool { return l.Tokens() >= float64(l.Burst()) }
	for tenant, a := range b.accounts {
		if a.present == 0 && isFull(a.requests) && isFull(a.writes) {
			delete(b.accounts, tenant)
		}
	}
	clear(b.refused)
	b.swept = time.Now()
}
