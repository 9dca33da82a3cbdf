package delivery

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// downAfter is how many different events in a row must find an endpoint
	// unavailable before it counts as down.
	downAfter = 5

	firstProbeGap = 250 * time.Millisecond
	maxProbeGap   = 5 * time.Second

	// poolPoll is how soon a waiting endpoint notices room that another has made in the pool.
	poolPoll = 250 * time.Millisecond
)

// An admission is one endpoint's concurrency limit and circuit breaker. While the endpoint is down it
// lets only probes through, so that the backlog does not use up its attempts.
//
// A probe starts on time even if earlier ones still hang, as long as a slot is free.
type admission struct {
	turn  chan struct{} // dispatchers queue here, so that live events, retries and replays take turns
	slots chan struct{}
	pool  *pool
	freed chan struct{}

	mu          sync.Mutex
	unavailable []uint64 // the sequences of the events that have found the endpoint unavailable since its last other response
	nextProbe   time.Time
	probeGap    time.Duration
	changed     chan struct{}
}

func newAdmission(concurrency int, shared *pool) *admission {
	return &admission{
		turn: make(chan struct{}, 1), slots: make(chan struct{}, concurrency), pool: shared,
		freed: make(chan struct{}, 1), changed: make(chan struct{}, 1),
	}
}

// enter takes a slot, which leave gives back. It reports false if ctx ended first.
func (a *admission) enter(ctx context.Context) bool {
	if ctx.Err() != nil || !take(ctx, a.turn) {
		return false
	}
	defer func() { <-a.turn }()
	if !take(ctx, a.slots) {
		return false
	}
	for wait := a.claimProbe(); wait > 0; wait = a.claimProbe() {
		select {
		case <-time.After(wait):
		case <-a.changed:
		case <-ctx.Done():
			<-a.slots
			return false
		}
	}
	for !a.pool.take(int64(len(a.slots) - 1)) {
		select {
		case <-a.freed:
		case <-time.After(poolPoll):
		case <-ctx.Done():
			<-a.slots
			return false
		}
	}
	return true
}

func (a *admission) leave() {
	a.pool.give()
	<-a.slots
	signal(a.freed)
}

// inFlight is how many slots are taken.
func (a *admission) inFlight() int { return len(a.slots) }

// take waits for room in a semaphore, and reports false if ctx ended first.
func take(ctx context.Context, semaphore chan<- struct{}) bool {
	select {
	case semaphore <- struct{}{}:
		return true
	default:
	}
	select {
	case semaphore <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

// claimProbe returns how long a request must wait, or 0 if it may go.
func (a *admission) claimProbe() time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.unavailable) < downAfter {
		return 0
	}
	if wait := time.Until(a.nextProbe); wait > 0 {
		return wait
	}
	a.probeGap = min(max(2*a.probeGap, firstProbeGap), maxProbeGap)
	a.nextProbe = time.Now().Add(a.probeGap)
	return 0
}

// unused says that a task made no request, so the next need not wait for its turn to probe.
func (a *admission) unused() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.nextProbe = time.Time{}
	signal(a.changed)
}

// observe notes a response, and reports whether that turned the endpoint down or up.
// A refusal of one event shows as well as a success that the endpoint is there.
func (a *admission) observe(sequence uint64, unavailable bool) (changed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	wasDown := len(a.unavailable) >= downAfter
	if !unavailable {
		a.unavailable, a.probeGap, a.nextProbe = a.unavailable[:0], 0, time.Time{}
		if wasDown {
			signal(a.changed)
		}
		return wasDown
	}
	if wasDown || slices.Contains(a.unavailable, sequence) {
		return false
	}
	a.unavailable = append(a.unavailable, sequence)
	return len(a.unavailable) == downAfter
}
