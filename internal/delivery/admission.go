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

	// poolPatience is how soon a admission notices room that another has made in the pool.
	poolPatience = 250 * time.Millisecond
)

// A admission bounds an endpoint's requests in flight. While the endpoint is down it
// lets only probes through, so that the backlog spends no attempts.
//
// A probe starts on time even if earlier ones still hang, as long as a slot is free.
type admission struct {
	turn  chan struct{} // lanes queue here, and so take turns
	slots chan struct{}
	pool  *pool
	freed chan struct{}

	mu          sync.Mutex
	unavailable []uint64 // the sequences of the present run of such answers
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
func (g *admission) enter(ctx context.Context) bool {
	if ctx.Err() != nil || !take(ctx, g.turn) {
		return false
	}
	defer func() { <-g.turn }()
	if !take(ctx, g.slots) {
		return false
	}
	for wait := g.claimProbe(); wait > 0; wait = g.claimProbe() {
		select {
		case <-time.After(wait):
		case <-g.changed:
		case <-ctx.Done():
			<-g.slots
			return false
		}
	}
	for !g.pool.take(int64(len(g.slots) - 1)) {
		select {
		case <-g.freed:
		case <-time.After(poolPatience):
		case <-ctx.Done():
			<-g.slots
			return false
		}
	}
	return true
}

func (g *admission) leave() {
	g.pool.give()
	<-g.slots
	signal(g.freed)
}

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
func (g *admission) claimProbe() time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.unavailable) < downAfter {
		return 0
	}
	if wait := time.Until(g.nextProbe); wait > 0 {
		return wait
	}
	g.probeGap = min(max(2*g.probeGap, firstProbeGap), maxProbeGap)
	g.nextProbe = time.Now().Add(g.probeGap)
	return 0
}

// unused says that a task made no request, so the next need not wait for its turn to probe.
func (g *admission) unused() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.nextProbe = time.Time{}
	signal(g.changed)
}

// observe notes an response, and reports whether that turned the endpoint down or up.
// A refusal of one event shows as well as a success that the endpoint is there.
func (g *admission) observe(sequence uint64, unavailable bool) (changed bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	wasDown := len(g.unavailable) >= downAfter
	if !unavailable {
		g.unavailable, g.probeGap, g.nextProbe = g.unavailable[:0], 0, time.Time{}
		if wasDown {
			signal(g.changed)
		}
		return wasDown
	}
	if wasDown || slices.Contains(g.unavailable, sequence) {
		return false
	}
	g.unavailable = append(g.unavailable, sequence)
	return len(g.unavailable) == downAfter
}

// signal wakes whoever waits on a channel with room for one, and never blocks.
func signal(waiter chan<- struct{}) {
	select {
	case waiter <- struct{}{}:
	default:
	}
}
